// The review page. Names, messages and reasons are only ever set as text nodes.
const study = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const BATCH = 12; // Cards are made as the reader comes near them, so that any cohort opens at once.
const STORE = `hydiprep-review-${study.study}`;
const isOutlier = (scan) => scan.figures.some(([, , excess]) => excess > study.limit);
const FILTERS = {
  site: (scan) => [scan.site ?? "no site"],
  verdict: (scan) => [scan.verdict, ...(isOutlier(scan) ? ["outlier"] : [])],
  code: (scan) => scan.findings.map(([code]) => code),
  state: (scan) => [stateOf(rowsOf(scan), scan)],
};
const earlier = [];
let rows = study.rows, bySubject = new Map(), isSaved = true;
let shown = [], cards = [], current = 0, asked = null;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function rowsOf(scan) {
  const candidates = [...(bySubject.get("*") ?? []), ...(bySubject.get(scan.participant_id) ?? [])];
  return candidates.filter((row) => namedRuns(row, scan));
}

const reportOf = (scan) => `./${encodeURIComponent(scan.participant_id)}.html#${encodeURIComponent(scan.scan)}`;

function makeCard(scan, index) {
  const buttons = [["Accept", "a"], ["Exclude", "x"], ["Drop volumes", "d"], ["Waive", "w"], ["Clear", "u"]].map(
    ([name, key]) => element("button", { type: "button", onclick: () => { select(index); KEYS[key](); } }, name),
  );
  const header = element("header", {},
    element("a", { href: reportOf(scan), target: "_blank" }, scan.scan),
    element("span", { className: `badge ${scan.verdict}` }, scan.verdict),
    isOutlier(scan) ? element("span", { className: "badge check" }, "outlier") : "",
    element("span", {}, scan.site ?? ""),
    element("span", { className: "buttons" }, ...buttons));
  const picture = scan.picture
    ? element("img", { src: encodeURI(scan.picture), alt: `Pictures of ${scan.scan}` })
    : element("p", { className: "note" }, "This scan has no picture. Run the participant level with --reports-only.");
  const figures = scan.figures.map(([value, median, excess], number) =>
    element("div", { className: excess > study.limit ? "outlier" : "" },
      element("dt", {}, study.metrics[number]),
      element("dd", {}, `${value ?? "n/a"}`, element("small", {}, median === null ? "" : `site ${median}`))));
  const card = element("article", { className: "card" }, header, picture, element("dl", { className: "figures" }, ...figures), element("ul"));
  card.dataset.scan = scan.scan;
  card.addEventListener("pointerdown", () => select(index, false));
  return card;
}

function showDecisions(card, scan) {
  const own = rowsOf(scan);
  const isWaived = (code) => own.some((row) => row.action === "waive" && row.target === code);
  const hasCode = (row) => row.action !== "waive" || scan.findings.some(([code]) => code === row.target);
  const tone = { accept: "pass", exclude: "fail" };
  card.dataset.state = stateOf(own, scan);
  card.querySelector("ul").replaceChildren(
    ...own.filter(hasCode).map((row) => element("li", { className: "decision" },
      element("span", { className: `badge ${tone[row.action] ?? "check"}` }, `${row.action} ${row.target}`.trim()),
      row.scan && row.scan !== scan.scan ? ` ${row.scan}: ` : " ", row.reason)),
    ...scan.findings.map(([code, severity, message]) =>
      element("li", { className: isWaived(code) ? "waived" : severity === "note" ? "skipped" : "" }, element("code", {}, code), ` ${message}`)));
}

function extend(count) {
  while (cards.length < Math.min(count, shown.length)) {
    const card = makeCard(shown[cards.length], cards.length);
    showDecisions(card, shown[cards.length]);
    cards.push(byId("cards").appendChild(card));
  }
  byId("more").hidden = cards.length === shown.length;
}

function select(index, scrolls = true) {
  cards[current]?.classList.remove("current");
  current = Math.max(0, Math.min(index, shown.length - 1));
  extend(current + BATCH / 2);
  cards[current]?.classList.add("current");
  if (scrolls) cards[current]?.scrollIntoView();
}

function filter() {
  const chosen = Object.entries(FILTERS).filter(([id]) => byId(id).value);
  shown = study.scans.filter((scan) => chosen.every(([id, values]) => values(scan).includes(byId(id).value)));
  cards = [];
  byId("cards").replaceChildren(shown.length ? "" : "No scan passes these filters.");
  select(0, false);
  scrollTo(0, 0);
}

function setRows(next, saved, subject = "*") {
  [rows, isSaved, bySubject] = [next, saved, new Map()];
  for (const row of rows) {
    if (!bySubject.has(row.participant_id)) bySubject.set(row.participant_id, []);
    bySubject.get(row.participant_id).push(row);
  }
  cards.forEach((card, index) => [shown[index].participant_id, "*"].includes(subject) && showDecisions(card, shown[index]));
  const states = study.scans.map((scan) => stateOf(rowsOf(scan), scan));
  const count = (state) => states.filter((own) => own === state).length;
  byId("progress").textContent = `Of ${states.length} scans, ${count("accept")} are accepted and ${count("exclude")} excluded.`;
  byId("status").textContent = isSaved ? "" : "There are unsaved decisions.";
}

function change(next, saved, subject) {
  if (next !== rows) earlier.push(rows);
  setRows(next, saved, subject);
  remember();
}

function remember() {
  try {
    localStorage.setItem(STORE, JSON.stringify({ rows, isSaved, base: study.rows, place: shown[current]?.scan }));
  } catch {
    byId("status").textContent = "This browser cannot keep decisions over a reload. Save them often.";
  }
}

// If hydiprep has read another file since, the unsaved changes are applied to that file's rows.
function recall() {
  let kept = null;
  try {
    kept = JSON.parse(localStorage.getItem(STORE));
  } catch {}
  const keyOf = (row) => JSON.stringify(study.columns.map((name) => row[name]));
  if (!kept) return setRows(study.rows, true);
  if (kept.base.map(keyOf).join() === study.rows.map(keyOf).join()) {
    setRows(kept.rows, kept.isSaved);
    return kept.place;
  }
  if (kept.isSaved) return setRows(study.rows, true);
  const [before, wanted, inFile] = [kept.base, kept.rows, study.rows].map((own) => new Set(own.map(keyOf)));
  const standing = study.rows.filter((row) => !before.has(keyOf(row)) || wanted.has(keyOf(row)));
  const added = kept.rows.filter((row) => !before.has(keyOf(row)) && !inFile.has(keyOf(row)));
  setRows([...standing, ...added], false);
  earlier.push(study.rows);
  byId("status").textContent = "The file has changed, and your unsaved decisions were added to it. Z undoes that.";
}

function decide(action, reason, { target = "", run = null, everyone = false } = {}) {
  const scan = shown[current];
  const place = everyone
    ? { participant_id: "*", session_id: "", scan: "" }
    : { participant_id: scan.participant_id, session_id: scan.session_id ?? "", scan: run ?? scan.scan };
  const isJudgement = (own) => ["accept", "exclude"].includes(own.action);
  const row = { ...place, action, target, reason };
  const isReplaced = (own) => isJudgement(row) && isJudgement(own) && isOnlyOf(own, scan) && stateOf([own], scan) !== "undecided";
  change([...rows.filter((own) => !isReplaced(own)), row], false, place.participant_id);
  if (isJudgement(row)) select(current + 1);
}

function isOnlyOf(row, scan) {
  if (row.participant_id !== scan.participant_id || !namedRuns(row, scan)) return false;
  return !study.scans.some((other) => other !== scan && namedRuns(row, other));
}

function ask(action) {
  const scan = shown[current], codes = [...new Set(scan.findings.map(([code]) => code))];
  if (action === "waive" && !codes.length) return void (byId("status").textContent = "This scan has no finding.");
  asked = action;
  byId("question").textContent = `${action}: ${scan.scan}`;
  byId("run").replaceChildren(...scan.runs.map((run) => new Option(run, run, false, scan.worst?.Image.startsWith(`${run}.`))));
  byId("waived").replaceChildren(...codes.map((code) => new Option(code)));
  byId("reasons").replaceChildren(...[...new Set(rows.map((row) => row.reason))].slice(-20).map((text) => new Option(text)));
  byId("run-row").hidden = action !== "drop-volumes" || scan.runs.length < 2;
  byId("volumes-row").hidden = action !== "drop-volumes";
  byId("volumes").required = action === "drop-volumes";
  byId("volumes").value = action === "drop-volumes" ? (scan.worst?.Volume ?? "") : "";
  byId("waived-row").hidden = byId("everyone-row").hidden = action !== "waive";
  byId("everyone").checked = false;
  byId("reason").value = "";
  byId("dialog").showModal();
  if (action === "drop-volumes") byId("volumes").select();
}

function answer() {
  const reason = byId("reason").value;
  if (asked === "drop-volumes") decide(asked, reason, { target: byId("volumes").value.replaceAll(" ", ""), run: byId("run").value });
  else if (asked === "waive") decide(asked, reason, { target: byId("waived").value, everyone: byId("everyone").checked });
  else decide(asked, reason);
}

function save() {
  const file = new Blob([formatTable(study.columns, rows)], { type: "text/tab-separated-values" });
  element("a", { href: URL.createObjectURL(file), download: "decisions.tsv" }).click();
  change(rows, true);
  byId("status").textContent = "Saved. Put decisions.tsv into the output folder.";
}

async function load(file) {
  try {
    const loaded = parseTable(decode(await file.arrayBuffer()), study.columns);
    const strangers = loaded.filter((row) => !study.scans.some((scan) => namedRuns(row, scan)));
    change(loaded, true);
    const doubt = strangers.length ? ` Line ${strangers.map((row) => row.line).join(", ")} is about no scan on this page.` : "";
    byId("status").textContent = `Loaded ${loaded.length} rows; Z undoes that.${doubt}`;
  } catch (error) {
    byId("status").textContent = `${file.name} was not loaded: ${error.message}`;
  }
  byId("file").value = "";
}

const KEYS = {
  j: () => select(current + 1),
  k: () => select(current - 1),
  // To overrule a failed check needs a reason of the reviewer's own.
  a: () => (shown[current].verdict === "fail" ? ask("accept") : decide("accept", "looked sound on review")),
  x: () => ask("exclude"),
  d: () => ask("drop-volumes"),
  w: () => ask("waive"),
  u: () => {
    const scan = shown[current];
    change(rows.filter((row) => !isOnlyOf(row, scan)), false, scan.participant_id);
    if (rowsOf(scan).length) byId("status").textContent = "Rows that are about other scans too were kept.";
  },
  z: () => earlier.length && (setRows(earlier.pop(), false), remember()),
  o: () => open(reportOf(shown[current])),
  s: save,
};
Object.assign(KEYS, { arrowdown: KEYS.j, arrowup: KEYS.k, e: KEYS.x });

document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  const isTyping = byId("dialog").open || event.target.matches("select");
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(KEYS, key)) return;
  event.preventDefault();
  if (shown.length || ["s", "z"].includes(key)) KEYS[key]();
});
for (const [id, values] of Object.entries(FILTERS)) {
  if (id !== "state") byId(id).append(new Option("all", ""), ...[...new Set(study.scans.flatMap(values))].sort().map((name) => new Option(name, name)));
  byId(id).onchange = () => { filter(); byId(id).blur(); };
}
byId("volumes").pattern = String.raw`all|\s*\d+(\s*[,\-]\s*\d+)*\s*`;
byId("dialog").firstElementChild.onsubmit = answer;
byId("cancel").onclick = () => byId("dialog").close();
byId("save").onclick = save;
byId("load").onclick = () => byId("file").click();
byId("file").onchange = (event) => load(event.target.files[0]);
byId("more").onclick = () => extend(cards.length + BATCH);
new IntersectionObserver(([seen]) => seen.isIntersecting && byId("more").click(), { rootMargin: "800px" }).observe(byId("more"));
const place = recall();
filter();
if (place) select(shown.findIndex((scan) => scan.scan === place));
