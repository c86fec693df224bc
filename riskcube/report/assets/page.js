// The page: headlines, an overview, the accounts, and one account's detail. Only what is on view is drawn.

const page = JSON.parse(document.getElementById("data").textContent);
const figure = new Intl.NumberFormat("en", { maximumFractionDigits: 4 });
const collator = new Intl.Collator("en", { numeric: true });

const isText = (kind) => kind === "text" || kind === "sentence";

function shown(value, kind) {
  if (value === null || isText(kind)) return value ?? "";
  return (kind === "amount" ? money : figure).format(value);
}

function onUse(node, action) {
  node.tabIndex = 0;
  node.onclick = action;
  node.onkeydown = (event) => event.key === "Enter" && action();
  return node;
}

// A table that sorts and pages. `decorate(row, number)` sees each row that is drawn.
function table({ columns, rows, per_page: perPage = 12 }, decorate = () => {}) {
  const styles = columns.map(([, kind, sign]) => (sign === "=" ? `${kind} sum` : kind));
  const body = make("tbody");
  const pager = make("p", { class: "pager" });
  const order = rows.map((_, number) => number);
  let [first, query] = [0, ""];
  const matches = (number) =>
    rows[number].some((cell) => typeof cell === "string" && cell.toLowerCase().includes(query));

  function draw() {
    const kept = query ? order.filter(matches) : order;
    const visible = kept.slice(first, first + perPage).map((number) => {
      const cells = columns.map(([name, kind], i) =>
        make("td", { class: styles[i], "data-name": name }, shown(rows[number][i], kind)),
      );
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
    pager.hidden = kept.length <= perPage && (kept.length > 0 || !query);
    pager.replaceChildren(kept.length ? range : "Nothing matches", turn("Previous", first - perPage), turn("Next", first + perPage));
  }

  const headings = columns.map(([name, kind, sign], i) => {
    const heading = make("th", { class: styles[i], scope: "col" }, sign ? `${sign}\u00a0${name}` : name);
    return onUse(heading, () => {
      const usual = isText(kind) ? "ascending" : "descending";
      const direction = heading.ariaSort === usual ? (isText(kind) ? "descending" : "ascending") : usual;
      for (const other of headings) other.ariaSort = other === heading ? direction : null;
      const compare = isText(kind) ? collator.compare : (a, b) => a - b;
      const sign = direction === "ascending" ? 1 : -1;
      order.sort((a, b) => (rows[a][i] === null) - (rows[b][i] === null) || sign * compare(rows[a][i], rows[b][i]));
      first = 0;
      draw();
    });
  });
  draw();
  const style = styles.includes("sentence") ? "wordy" : "";
  const whole = make("table", { class: style }, make("thead", {}, make("tr", {}, ...headings)), body);
  const nodes = [make("div", { class: "scroll" }, whole), pager];
  return { nodes, draw, search: (text) => (([first, query] = [0, text.trim().toLowerCase()]), draw()) };
}

const drawers = {
  table: (block) => table(block).nodes,
  notes: (block) => [make("ul", {}, ...block.lines.map((line) => make("li", {}, line)))],
  lines: (block) => lines(block, page.dates),
  histogram,
  bars,
};

// The overview's headings are the page's own, and those of a detail come under the account's.
function fill(id, blocks, headingTag) {
  const nodes = blocks.map((block) => {
    if (block.type === "heading") return make(headingTag, {}, block.title);
    const style = ["wide", "alarm"].filter((name) => block[name]).join(" ");
    const note = block.note ? [make("p", { class: "note" }, block.note)] : [];
    const [title, body] = [make("h3", {}, block.title), [...drawers[block.type](block), ...note]];
    const parts = block.folded ? [make("details", {}, make("summary", {}, title), ...body)] : [title, ...body];
    return make("section", { class: style }, ...parts);
  });
  document.getElementById(id).replaceChildren(...nodes);
}

function headline({ label, figure, remarks, under, alarm }) {
  const lines = [make("span", {}, label), make("strong", {}, figure), ...remarks.map((text) => make("small", {}, text))];
  const card = make("button", { class: alarm ? "alarm" : "" }, ...lines);
  const headings = () => [...document.querySelectorAll("#overview h2")];
  card.onclick = () => headings().find((own) => own.textContent === under)?.scrollIntoView({ behavior: "smooth" });
  return card;
}

let chosen = 0;

function choose(number) {
  chosen = number;
  const cell = (name) => page.accounts.rows[number][page.accounts.columns.findIndex(([own]) => own === name)];
  const currency = cell("Currency") ? `, in ${cell("Currency")}` : "";
  document.getElementById("chosen").textContent = `Account ${cell("Account")}${currency}`;
  fill("detail", page.details[page.owners[number]], "h3");
}

const accounts = table(page.accounts, (row, number) => {
  row.classList.toggle("chosen", page.owners[number] === page.owners[chosen]);
  onUse(row, () => {
    choose(number);
    accounts.draw();
    document.getElementById("accounts").scrollIntoView({ behavior: "smooth" });
  });
});
document.getElementById("subtitle").textContent = page.subtitle;
document.getElementById("headlines").append(...page.headlines.map(headline));
document.getElementById("accounts").append(make("section", { class: "wide" }, ...accounts.nodes));
document.getElementById("search").oninput = (event) => accounts.search(event.target.value);
fill("overview", page.overview, "h2");
if (page.details.length) choose(0);
