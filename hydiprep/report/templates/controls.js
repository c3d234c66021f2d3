// The theme is the system's, until the reader chooses the other.
document.documentElement.classList.toggle("dark", matchMedia("(prefers-color-scheme: dark)").matches);
document.getElementById("theme").onclick = () => document.documentElement.classList.toggle("dark");

for (const slices of document.querySelectorAll(".slices")) {
  const slider = slices.querySelector("input");
  slider.addEventListener("input", () => slices.style.setProperty("--frame", slider.value));
}

function sortBy(heading) {
  const rising = heading.getAttribute("aria-sort") !== "ascending";
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
  const body = heading.closest("table").tBodies[0];
  const text = (row) => row.cells[heading.cellIndex].textContent.trim();
  const rows = [...body.rows].sort((first, second) => {
    const [a, b] = [text(first), text(second)];
    if (a === "n/a" || b === "n/a") return (a === "n/a") - (b === "n/a");
    const order = parseFloat(a) - parseFloat(b) || a.localeCompare(b, "en", { numeric: true });
    return rising ? order : -order;
  });
  body.append(...rows);
}

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => sortBy(heading));
  heading.addEventListener("keydown", (event) => event.key === "Enter" && sortBy(heading));
}
