// What an operator can do, and what became of it. The token stays with this tab, and goes out only in a header.

const APPLIED_SHOWN_MS = 10000;
const sent = new Map();

const episodeText = (episode) => `${episodeCause(episode)} in ${episode.stages[0]}${onLine(episode.line, isFleet())}`;

// A list with nothing chosen, unless the act was begun on something. Values are JSON, in which null is every one.
function choice(title, name, names, chosen) {
  const pairs = [...names.map((own) => [JSON.stringify(own), own]), ["null", `every ${name}`]];
  return element("label", {}, title, element("select", { name, required: true }, options([["", "Choose…"], ...pairs], JSON.stringify(chosen) ?? "")));
}

// The name and the advice are asked for only of a fault. A name that has been given before brings its advice.
function verdictFields(episode, { names, acts }) {
  const given = acts.findLast(({ verdict }) => verdict);
  const input = (name, attributes) => element("input", { name, value: given?.[name] ?? "", autocomplete: "off", ...attributes });
  const advice = input("advice", { maxlength: 1000, placeholder: "what to do next time" });
  const known = new Map(Object.entries(names));
  const name = input("name", { maxlength: 200, list: "names", placeholder: episode.resembles ? `such as ${episode.resembles}` : "to recognise it by", onchange: () => (advice.value ||= known.get(name.value) ?? "") });
  const naming = element("fieldset", {}, element("label", {}, "Its name", name), element("label", {}, "Advice", advice));
  const show = () => (naming.hidden = naming.disabled = !['"fault"', '"instrument"'].includes(verdict.value));
  const verdict = element("select", { name: "verdict", required: true, onchange: show }, options([["", "Choose…"], ...Object.entries(VERDICTS).map(([own, text]) => [JSON.stringify(own), text])], JSON.stringify(given?.verdict)));
  show();
  return [element("label", {}, "It was", verdict), naming, element("datalist", { id: "names" }, [...new Set([episode.resembles, ...known.keys()])].filter(Boolean).map((value) => element("option", { value })))];
}

const onEpisode = (episode, { records, main }, command) => ({ name: () => episodeText(episode), message: records[main].message, command: { episode: episode.id, ...command } });

// Each takes what it acts on. `name(command)` says what that is, and `fields` are what the operator must still give.
// Those without an `action` go into the database, and not to the job.
const ACTS = {
  acknowledge: (episode, detail) => ({
    ...onEpisode(episode, detail, { acknowledge: true }), verb: "Acknowledge", effect: "Others will see that you are on it. The episode stays open.",
  }),
  note: (episode, detail) => ({ ...onEpisode(episode, detail), verb: "Note", title: "Write a note on", effect: "It is kept with the episode." }),
  verdict: (episode, detail) => ({
    ...onEpisode(episode, detail), verb: "Verdict", title: "Give the verdict on", fields: verdictFields(episode, detail),
    effect: "This changes nothing about what is normal, so an open episode stays open.",
  }),
  accept: (episode, detail) => ({
    ...onEpisode(episode, detail, { action: "accept" }), verb: "Accept",
    effect: "The episode clears, and its sensors are watched from their new level. This can be undone.",
  }),
  undo: (episode, detail) => ({
    ...onEpisode(episode, detail, { action: "undo" }), verb: "Undo", title: "Undo the acceptance of",
    effect: "The sensors are judged against their earlier level again.",
  }),
  pause: ({ line, sensors = [] }) => ({
    verb: "Pause", name: (command) => (command.line === "" || command.sensor === "" ? "" : scopeText(command, isFleet())), command: { action: "pause", line: null },
    effect: "No alarm is raised for what you choose here, and its open episodes clear, except trends. The pause ends by itself.",
    fields: [
      isFleet() && choice("Line", "line", live.lines.toSorted(byName), line),
      choice("Sensor", "sensor", [...SENSORS.keys()], sensors[0]),
      element("label", {}, "For", element("input", { name: "duration", required: true, placeholder: "such as 30min, 8h or 5d", autocomplete: "off" })),
    ],
  }),
  resume: ({ line, sensor }) => ({
    verb: "End", title: "End the pause of", name: () => scopeText({ line, sensor }, isFleet()), command: { action: "resume", line, sensor },
    effect: "Watching starts again at the next step, unless another pause covers it.",
  }),
};

const actButton = (action, ...subject) => DATA.controls && element("button", { class: "button", "data-id": action, onclick: () => ask(action, ...subject) }, `${ACTS[action](...subject).verb}…`);

function ask(action, ...subject) {
  const [act, form] = [ACTS[action](...subject), $("command")];
  const command = () => {
    const given = [...new FormData(form)].map(([name, value]) => [name, value && form.elements[name].nodeName === "SELECT" ? JSON.parse(value) : value]);
    return { ...act.command, ...Object.fromEntries(given) };
  };
  const title = () => `${act.title ?? act.verb} ${act.name(command())}`.trim();
  if (subject[0].id) settle({ episode: subject[0].id }); // it stays in view when it has cleared
  $("ask-fields").replaceChildren(...asNodes(act.fields ?? []));
  [$("ask-subject").textContent, $("ask-effect").textContent, $("ask-send").textContent, $("ask-error").textContent] = [act.message ?? "", act.effect, act.title && !act.command.action ? "Save" : act.verb, ""];
  [form.elements.note.value, form.elements.by.value, $("token").value] = ["", localStorage.stagewatchName ?? "", sessionStorage.stagewatchToken ?? ""];
  (form.onchange = () => ($("ask-title").textContent = title()))();
  form.onsubmit = (event) => {
    event.preventDefault();
    send(command(), title(), $("token").value.trim());
  };
  form.elements.note.required = action === "note";
  $("ask").showModal();
}

async function send(command, title, token) {
  if (!/^[!-~]+$/.test(token)) return ($("ask-error").textContent = "That is not the token: it is one word, with no space or accent in it.");
  $("ask-send").disabled = true;
  try {
    const { id = `note ${Date.now()}` } = await post(command.action ? "commands" : "notes", command, token);
    [sessionStorage.stagewatchToken, localStorage.stagewatchName] = [token, command.by];
    for (const [earlier, { receipt }] of sent) if (receipt.outcome === "applied") sent.delete(earlier);
    sent.set(id, { title, receipt: command.action ? {} : { outcome: "applied" } });
    $("ask").close();
    if (!command.action) fetchState().then(() => redraw(), drawLost);
  } catch (failure) {
    $("ask-error").textContent = failure.isRefusal ? `Not done: ${failure.message}.` : `${sentence(failure.message)}. Look under History before you try again.`;
    $("ask-error").scrollIntoView({ block: "nearest" });
  }
  $("ask-send").disabled = false;
  return drawOutcomes();
}

// A refusal stays until it is dismissed.
function drawOutcomes() {
  const dismiss = (id) => sent.delete(id) && drawOutcomes();
  patch($("outcomes"), [...sent].map(([id, own]) => {
    own.receipt = live.receipts.find(({ command }) => command.id === id) ?? own.receipt;
    const outcome = own.receipt.outcome ?? "waiting";
    if (outcome === "applied") own.timer ??= setTimeout(() => dismiss(id), APPLIED_SHOWN_MS);
    const word = { applied: "Done", refused: "Refused", waiting: "Sent, and the job has not answered yet" }[outcome];
    return element("p", { class: outcome, "data-id": id },
      element("span", {}, element("b", {}, `${word}: `), `${own.title}.`, own.receipt.reason && ` ${sentence(own.receipt.reason)}.`),
      element("button", { class: "button", onclick: () => dismiss(id) }, "Close"));
  }));
}

// A link may carry the token after its #, which a browser sends to no server. It must not stay in the address.
function takeToken() {
  if (!place.token) return;
  sessionStorage.stagewatchToken = place.token.trim();
  settle({ token: null });
}

if (DATA.controls) {
  $("pause").onclick = () => ask("pause", { line: place.line });
  $("ask-cancel").onclick = () => $("ask").close();
}
