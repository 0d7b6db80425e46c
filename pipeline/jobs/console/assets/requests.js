// Asking the console's server. Addresses are relative, so that a proxy may serve the page under any path.

const PATIENCE_MS = 15000;
const COMMAND_PATIENCE_MS = 60000;

// Its message is for operators. `isRefusal` tells the server's own answer from a failure on the way there.
class RequestFailure extends Error {
  constructor(refusal) {
    super(refusal ?? "the console's server does not answer");
    this.isRefusal = Boolean(refusal);
  }
}

async function answerTo(path, settings, patience) {
  const response = await fetch(new URL(path, location.origin + location.pathname), { ...settings, signal: AbortSignal.timeout(patience) }).catch(() => undefined);
  const answer = await response?.json().catch(() => undefined);
  if (answer === undefined || !response.ok) throw new RequestFailure(answer?.error);
  return answer;
}

// A value of `query` may be a list, or null for none.
function get(path, query) {
  const pairs = Object.entries(query).flatMap(([name, value]) => [value].flat().filter(isShown).map((own) => [name, own]));
  return answerTo(`${path}?${new URLSearchParams(pairs)}`, {}, PATIENCE_MS);
}

const post = (path, body, token) => answerTo(path, { method: "POST", headers: { "Content-Type": "application/json", "Stagewatch-Token": token }, body: JSON.stringify(body) }, COMMAND_PATIENCE_MS);
