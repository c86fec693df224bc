// The page: an overview, the accounts, and one account's detail. Only what is on view is drawn.

const page = JSON.parse(document.getElementById("data").textContent);
const figure = new Intl.NumberFormat("en", { maximumFractionDigits: 4 });
const collator = new Intl.Collator("en", { numeric: true });

function shown(value, kind) {
  if (value === null || kind === "text") return value ?? "";
  return (kind === "amount" ? money : figure).format(value);
}

function onUse(node, action) {
  node.tabIndex = 0;
  node.onclick = action;
  node.onkeydown = (event) => event.key === "Enter" && action();
  return node;
}

// A table that sorts and pages. `decorate(row, number)` sees each row that is drawn.
function table({ columns, rows }, perPage = 12, decorate = () => {}) {
  const body = make("tbody");
  const pager = make("p", { class: "pager" });
  const order = rows.map((_, number) => number);
  let [first, query] = [0, ""];
  const matches = (number) =>
    rows[number].some((cell) => typeof cell === "string" && cell.toLowerCase().includes(query));

  function draw() {
    const kept = query ? order.filter(matches) : order;
    const visible = kept.slice(first, first + perPage).map((number) => {
      const cells = columns.map(([, kind], i) => make("td", { class: kind }, shown(rows[number][i], kind)));
      const row = make("tr", {}, ...cells);
      decorate(row, number);
      return row;
    });
    body.replaceChildren(...visible);
    const turn = (text, to) => {
      const button = make("button", {}, text);
      button.disabled = to < 0 || to >= kept.length;
      button.onclick = () => ((first = to), draw());
      return button;
    };
    const range = `${first + 1} to ${first + visible.length} of ${figure.format(kept.length)}`;
    pager.hidden = kept.length > 0 && kept.length <= perPage;
    pager.replaceChildren(kept.length ? range : "Nothing matches", turn("Previous", first - perPage), turn("Next", first + perPage));
  }

  const headings = columns.map(([name, kind], i) => {
    const heading = make("th", { class: kind }, name);
    return onUse(heading, () => {
      const usual = kind === "text" ? "ascending" : "descending";
      const direction = heading.ariaSort === usual ? (kind === "text" ? "descending" : "ascending") : usual;
      for (const other of headings) other.ariaSort = other === heading ? direction : null;
      const compare = kind === "text" ? collator.compare : (a, b) => a - b;
      const sign = direction === "ascending" ? 1 : -1;
      order.sort((a, b) => (rows[a][i] === null) - (rows[b][i] === null) || sign * compare(rows[a][i], rows[b][i]));
      first = 0;
      draw();
    });
  });
  draw();
  const nodes = [make("table", {}, make("thead", {}, make("tr", {}, ...headings)), body), pager];
  return { nodes, draw, search: (text) => (([first, query] = [0, text.trim().toLowerCase()]), draw()) };
}

const drawers = {
  table: (block) => table(block).nodes,
  notes: (block) => [make("ul", {}, ...block.lines.map((line) => make("li", {}, line)))],
  lines: (block) => lines(block, page.dates),
  histogram,
  bars,
};

function fill(id, blocks) {
  const nodes = blocks.map((block) => {
    const title = make("h3", {}, block.title);
    if (block.type === "heading") return title;
    return make("section", { class: block.wide ? "wide" : "" }, title, ...drawers[block.type](block));
  });
  document.getElementById(id).replaceChildren(...nodes);
}

let chosen = 0;

function choose(number) {
  chosen = number;
  const cell = (name) => page.accounts.rows[number][page.accounts.columns.findIndex(([own]) => own === name)];
  const currency = cell("Currency") ? `, in ${cell("Currency")}` : "";
  document.getElementById("chosen").textContent = `Account ${cell("Account")}${currency}`;
  fill("detail", page.details[number]);
}

const accounts = table(page.accounts, 12, (row, number) => {
  row.classList.toggle("chosen", number === chosen);
  onUse(row, () => {
    choose(number);
    accounts.draw();
    document.getElementById("accounts").scrollIntoView({ behavior: "smooth" });
  });
});
document.getElementById("subtitle").textContent = page.subtitle;
document.getElementById("accounts").append(make("section", { class: "wide" }, ...accounts.nodes));
document.getElementById("search").oninput = (event) => accounts.search(event.target.value);
fill("overview", page.overview);
if (page.details.length) choose(0);
