// The rows of decisions.tsv: reading, writing, and matching them to scans as hydiprep does.
const ACTIONS = ["accept", "exclude", "drop-volumes", "waive"];
const MISSING = /^(|n\/a|na|nan|null|#n\/a|-|\.|\?)$/i;

function entitiesOf(name) {
  return name.split(".")[0].split("_").filter((part) => part.includes("-"));
}

// Return the runs that a row names, or null if it is not about this scan.
function namedRuns(row, scan) {
  if (row.participant_id !== "*" && row.participant_id !== scan.participant_id) return null;
  if (row.session_id && row.session_id !== scan.session_id) return null;
  if (!row.scan || row.scan === scan.scan) return scan.runs;
  const has = (name) => entitiesOf(row.scan).every((entity) => entitiesOf(name).includes(entity));
  const isWholeName = row.scan.startsWith("sub-");
  if (!isWholeName && has(scan.scan)) return scan.runs;
  const runs = scan.runs.filter(isWholeName ? (run) => [row.scan, `${row.scan}_dwi`].includes(run) : has);
  return runs.length ? runs : null;
}

// Return "accept", "exclude" or "undecided". The narrowest row holds.
function stateOf(rows, scan) {
  const narrowness = (row) => 4 * (row.participant_id !== "*") + 2 * !!row.scan + !!(row.session_id || row.scan.includes("ses-"));
  const isWhole = (row) => namedRuns(row, scan).length === scan.runs.length;
  const judgements = rows.filter((row) => row.action === "accept" || (row.action === "exclude" && isWhole(row)));
  return judgements.sort((a, b) => narrowness(b) - narrowness(a))[0]?.action ?? "undecided";
}

function formatTable(columns, rows) {
  const cell = (text) => {
    text = text.replace(/\s+/g, " ").trim() || "n/a";
    // A spreadsheet would run the first kind, and make a date or a number of the second.
    if (/^[-=+@']|^\d+[-,][\d,-]*$/.test(text)) text = `'${text}`;
    return text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const lines = [columns, ...rows.map((row) => columns.map((name) => cell(row[name])))];
  return lines.map((cells) => `${cells.join("\t")}\n`).join("");
}

function decode(buffer) {
  const [first, second] = new Uint8Array(buffer);
  if (first === 0xff && second === 0xfe) return new TextDecoder("utf-16le").decode(buffer);
  if (first === 0xfe && second === 0xff) return new TextDecoder("utf-16be").decode(buffer);
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(buffer);
  } catch {
    return new TextDecoder("windows-1252").decode(buffer);
  }
}

// Return the cells of each line, with the number of that line.
function splitCells(text, separator) {
  const cell = new RegExp(` *(?:"((?:[^"]|"")*)" *|([^${separator}\\n]*))(${separator}|\\n|$)`, "y");
  const lines = [{ number: 1, cells: [] }];
  let number = 1;
  while (cell.lastIndex < text.length) {
    const [whole, quoted, bare, end] = cell.exec(text);
    lines.at(-1).cells.push((quoted?.replaceAll('""', '"') ?? bare).replace(/\s+/g, " ").trim());
    number += whole.split("\n").length - 1;
    if (end === "\n") lines.push({ number, cells: [] });
  }
  return lines;
}

// Throws an error that names the line, if a row cannot be understood.
function parseTable(text, columns) {
  text = text.replace(/\r\n?/g, "\n");
  const keyOf = (name) => name.toLowerCase().replace(/[\s-]+/g, "_").replace(/^subject(_id)?$/, "participant_id");
  const isHeader = ({ cells }) => ["participant_id", "action"].every((name) => cells.map(keyOf).includes(name));
  const lines = [..."\t;,"].map((separator) => splitCells(text, separator)).find((own) => own.some(isHeader));
  if (!lines) throw new Error("it has no columns participant_id and action.");
  const start = lines.findIndex(isHeader);
  const header = lines[start].cells.map(keyOf);
  const filled = lines.slice(start + 1).filter(({ cells }) => cells.some(Boolean) && !cells[0].startsWith("# "));
  return filled.map(({ number, cells }) => {
    const value = (name) => cells[header.indexOf(name)] ?? "";
    const plain = (name) => (MISSING.test(value(name)) ? "" : value(name).replace(/^'(?=[-=+@\d'])/, ""));
    const row = Object.fromEntries(columns.map((name) => [name, plain(name)]));
    row.action = row.action.toLowerCase().replace(/[\s_]+/g, "-");
    if (!row.participant_id) throw new Error(`line ${number} has no participant_id.`);
    if (!ACTIONS.includes(row.action)) throw new Error(`line ${number} has the action "${row.action}".`);
    const labelled = (label, key) => (["", "*"].includes(label) ? "" : `${key}-${label.replace(new RegExp(`^${key}-`, "i"), "")}`);
    row.participant_id = labelled(row.participant_id, "sub") || "*";
    row.session_id = labelled(row.session_id, "ses");
    row.scan = row.scan === "*" ? "" : row.scan.split(/[\\/]/).at(-1).split(".")[0];
    return { ...row, line: number };
  });
}
