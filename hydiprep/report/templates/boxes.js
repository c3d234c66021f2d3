// Names from the dataset are only ever set as text nodes.
const { sites, segmentations } = JSON.parse(document.getElementById("data").textContent);
const [segmentation, measure, plots, legend] = ["segmentation", "measure", "plots", "legend"].map(
  (id) => document.getElementById(id),
);
const colour = (site) => `hsl(${(210 + site * 137.5) % 360} 65% 50%)`;
const [TOP, HEIGHT, LEFT] = [26, 210, 80];

function add(parent, tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function drawBoxes(title, regions, low, high) {
  const slot = Math.max((plots.clientWidth - LEFT) / regions.length, 10 * sites.length + 14);
  const slanted = regions.some(([name]) => name.length * 7.5 > slot);
  const width = LEFT + slot * regions.length;
  const svg = add(plots, "svg", { width, height: TOP + HEIGHT + (slanted ? 150 : 34) });
  const y = (value) => TOP + (HEIGHT * (high - value)) / (high - low);
  add(svg, "text", { x: LEFT, y: 16, "font-weight": "bold" }, title);
  const power = 10 ** Math.floor(Math.log10((high - low) / 3));
  const step = [5, 2, 1].find((n) => n * power <= (high - low) / 3) * power;
  for (let tick = Math.ceil(low / step) * step; tick <= high; tick += step) {
    add(svg, "path", { d: `M${LEFT} ${y(tick)}H${width}`, stroke: "var(--rule)" });
    const label = Math.abs(tick) < step / 2 ? 0 : Number(tick.toPrecision(4));
    add(svg, "text", { x: LEFT - 8, y: y(tick) + 4, "text-anchor": "end" }, label);
  }
  regions.forEach(([name, boxes], index) => {
    const middle = LEFT + slot * (index + 0.5);
    const pitch = Math.min((slot - 14) / sites.length, 36);
    const transform = `translate(${middle} ${TOP + HEIGHT + 18}) rotate(${slanted ? -60 : 0})`;
    add(svg, "text", { transform, "text-anchor": slanted ? "end" : "middle" }, name);
    boxes.forEach((box, site) => {
      if (!box) return;
      const [least, lower, median, upper, most] = box.map(y);
      const [x, half] = [middle + pitch * (site - (sites.length - 1) / 2), 0.4 * pitch];
      const outline = `M${x - half} ${lower}V${upper}h${2 * half}V${lower}z`;
      const lines = `M${x} ${least}V${lower}M${x} ${upper}V${most}M${x - half} ${median}h${2 * half}`;
      const style = { stroke: colour(site), fill: colour(site), "fill-opacity": 0.3 };
      add(add(svg, "path", { d: outline + lines, ...style }), "title", {}, `${sites[site]}: ${box[2]}`);
    });
  });
}

function draw() {
  const { raw, harmonised } = segmentations[segmentation.selectedIndex][1];
  const views = [["As measured", raw[measure.value]]];
  if (harmonised) views.push(["Harmonised", harmonised[measure.value]]);
  const values = views.flatMap(([, view]) => view.regions.flatMap(([, boxes]) => boxes.flat()));
  const known = values.filter((value) => value !== null);
  plots.replaceChildren();
  if (!known.length) return plots.append("No scan has this measure.");
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const margin = 0.05 * (high - low || Math.abs(high) || 1);
  for (const [title, { units, regions }] of views) {
    const label = `${title}: ${measure.value}${units === "1" ? "" : ` (${units})`}`;
    drawBoxes(label, regions, low - margin, high + margin);
  }
}

function listMeasures() {
  const names = Object.keys(segmentations[segmentation.selectedIndex][1].raw);
  const chosen = [measure.value, "qspace_po", "tensor_fa_inner"].find((name) => names.includes(name));
  measure.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
  draw();
}

if (segmentations.length) {
  plots.className = "scroll";
  sites.forEach((site, index) => {
    const [entry, swatch] = [document.createElement("span"), document.createElement("i")];
    swatch.style.background = colour(index);
    entry.append(swatch, site);
    legend.append(entry, " ");
  });
  segmentation.append(...segmentations.map(([name]) => new Option(name)));
  segmentation.addEventListener("change", listMeasures);
  measure.addEventListener("change", draw);
  listMeasures();
}
