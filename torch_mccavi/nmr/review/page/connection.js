// The page follows the server, which answers as soon as anything has changed.

const token = new URLSearchParams(location.search).get("token");

async function ask(path, query, body) {
  const response = await fetch(`/${path}?${new URLSearchParams(query)}`, { headers: { "X-Token": token }, ...body && { method: "POST", body: JSON.stringify(body) } })
    .catch(() => { throw new Error("The server does not answer. Start `mccavi review` again: every decision that was shown here is saved."); });
  if (!response.ok) throw new Error(await response.text());
  return response;
}
const get = async (path, query) => (await ask(path, query)).json();
const send = async (path, body = {}) => (await ask(path, {}, body)).json();

/** Decisions are sent one after the other, so that they are stored in the order of the keys. */
let sending = Promise.resolve();
function act(path, body) {
  const run = server.run;
  return (sending = sending.then(() => send(path, { run, ...body })).then(() => (complain(""), true), (error) => (complain(error.message), false)));
}

const fetchCurves = async (spectrum, query) =>
  unpackCurves(spectrum, await (await ask("curves", { run: server.run, spectrum: spectrum.name, ...query })).text());
const excerpts = new Map(), MOST_EXCERPTS = 100;
source.whole = (spectrum) => fetchCurves(spectrum, {});
source.around = ({ spectrum, name }, reach) => {
  const key = JSON.stringify([server.run, spectrum.name, spectrum.record, name, reach]);
  if (!excerpts.has(key)) excerpts.set(key, fetchCurves(spectrum, { metabolite: name, reach }).catch((error) => { excerpts.delete(key); throw error; }));
  if (excerpts.size > MOST_EXCERPTS) excerpts.delete(excerpts.keys().next().value);
  return excerpts.get(key);
};

function takeChanges({ status, ...changed }) {
  const before = server, drawn = (each) => JSON.stringify([each.root, each.run, each.refitting, each.readOnly, each.canFit, each.files, each.command, Boolean(each.fit)]);
  server = status ?? server;
  if (server.error !== before.error) complaint = server.error;
  if (before.root && server.run !== before.run) {
    for (const view of VIEWS.values()) view.last = null;
    if (server.run) history.replaceState(null, "", "#summary");
    shown = {};
  }
  takeParts(Object.entries(changed));
  showStatus();
  if (Object.keys(changed).length || drawn(server) !== drawn(before)) refresh();
}

async function follow() {
  let version = 0, lost = false;
  for (;;) {
    // A browser keeps few connections to one server, so a tab that is out of sight gives up its own.
    while (document.hidden && version) await new Promise((wake) => addEventListener("visibilitychange", wake, { once: true }));
    const answer = await get("changes", { since: version }).catch((error) => complain(error.message));
    if (!answer) await new Promise((wake) => setTimeout(wake, 2000));
    else if (lost) complain("");
    lost = !answer;
    if (answer) {
      version = answer.version;
      takeChanges(answer.parts);
    }
  }
}

follow();
