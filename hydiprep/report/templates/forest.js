// A forest plot for each test and measure. Users' text is only ever set as text.
(() => {
  const tests = JSON.parse(document.getElementById("forest-data").textContent);
  const [testMenu, measureMenu] = ["forest-test", "forest-measure"].map(id => document.getElementById(id));
  const plot = document.getElementById("forest");
  const LEFT = 330, RIGHT = 740, ROW = 20;

  function add(tag, attributes, text) {
    const element = document.createElementNS(plot.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    if (text !== undefined) element.textContent = text;
    plot.append(element);
  }

  function draw() {
    const { units, confounds, rows } = tests[testMenu.selectedIndex].measures[measureMenu.selectedIndex];
    const caution = document.getElementById("forest-confounds");
    caution.hidden = !confounds.length;
    caution.textContent = `This test is confounded with ${confounds.join(", ")}.`;
    const low = rows.reduce((least, row) => Math.min(least, row[2]), 0);
    const high = rows.reduce((most, row) => Math.max(most, row[3]), 0);
    const x = value => LEFT + (RIGHT - LEFT) * (value - low) / (high - low);
    const bottom = ROW * (rows.length + 0.5);
    plot.replaceChildren();
    plot.setAttribute("viewBox", `0 0 860 ${bottom + 2 * ROW}`);
    add("line", { x1: x(0), x2: x(0), y1: 0, y2: bottom, stroke: "#888" });
    rows.forEach(([name, effect, from, to, q], number) => {
      const y = ROW * (number + 0.75), colour = q < 0.05 ? "var(--found)" : "var(--faint)";
      add("text", { x: LEFT - 12, y: y + 4, "text-anchor": "end", "font-size": 12 }, name);
      add("line", { x1: x(from), x2: x(to), y1: y, y2: y, stroke: colour, "stroke-width": 2 });
      add("circle", { cx: x(effect), cy: y, r: 4, fill: colour });
      add("text", { x: RIGHT + 12, y: y + 4, "font-size": 12, fill: colour }, `q = ${q.toPrecision(2)}`);
    });
    const label = { y: bottom + 14, "text-anchor": "middle", "font-size": 12 };
    for (const end of [low, high]) add("text", { ...label, x: x(end) }, Number(end.toPrecision(2)));
    const title = units === "1" ? "Effect" : `Effect, ${units}`;
    add("text", { ...label, x: (LEFT + RIGHT) / 2, y: bottom + 32 }, title);
  }

  function listMeasures() {
    const names = tests[testMenu.selectedIndex].measures.map(measure => measure.name);
    measureMenu.replaceChildren(...names.map(name => new Option(name)));
    draw();
  }

  testMenu.append(...tests.map(test => new Option(test.name)));
  testMenu.onchange = listMeasures;
  measureMenu.onchange = draw;
  listMeasures();
})();
