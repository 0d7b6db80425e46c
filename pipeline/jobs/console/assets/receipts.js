// The console's list of commands, and what became of each.

const at = (instant) => clock(Date.parse(instant));

function commandText(command, episodes) {
  const episode = episodes.find(({ id }) => id === command.episode);
  const about = command.episode && link({ ...NO_FILTER, ...NO_EPISODE, episode: command.episode }, {}, episode ? episodeText(episode) : `episode ${command.episode}${onLine(command.line, isFleet())}`);
  if (about) return [command.action === "undo" ? "Undo the acceptance of " : `${sentence(command.action)} `, about];
  const { action, line, example, fault, name } = command;
  if (example) return `${example.name ? `Learn ${example.name} from` : "Forget"} the fault of ${at(example.seen)}${onLine(example.line, isFleet())}`;
  if (fault) return name ? `Rename ${fault} to ${name}` : `Forget ${fault}`;
  if (action === "pause") return `Pause ${scopeText(command, isFleet())} until ${at(command.until)}`;
  return action === "resume" ? `End the pause of ${scopeText(command, isFleet())}` : `${sentence(action)} ${command.model ? `model ${command.model}` : line}`;
}

function receiptTable(receipts, episodes) {
  const outcome = ({ outcome, reason, effective }) => (outcome === "refused" ? element("span", { class: "bad" }, `refused: ${reason}`) : `applied${effective ? ` from ${at(effective)}` : ""}`);
  return receipts.length ? table([
    { name: "Command", class: "first", cell: ({ command }) => commandText(command, episodes) },
    { name: "Sent", class: "tight", cell: ({ command }) => at(command.time) },
    { name: "By", cell: ({ command }) => command.by },
    { name: "Note", cell: ({ command }) => command.note },
    { name: "Outcome", cell: outcome },
  ], receipts, { id: "receipts" }) : note("None has been sent.");
}
