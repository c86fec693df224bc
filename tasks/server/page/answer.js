// An answer: what the trades cost, and why.

import { histogram } from "./chart.js";
import { $, brief, change, el, exact, money, percent, session, whole, words } from "./common.js";

const AMOUNTS = {
  total_margin: "Total margin",
  initial_margin: "Initial Margin",
  mtm_margin: "Mark-to-market",
  fail_margin: "Fails",
  variation_margin: "Variation margin",
};
const STRESSED = { stressed: "Stressed", stressed_decorrelation: "Its add-on" };
const MEASURES = ["ordinary", "stressed"];
const SIDE_BY_SIDE = 912; // pixels: two of the style sheet's halves, and their gap

const card = (title, ...children) => el("section", { class: "card" }, el("h2", {}, title), ...children);
const direction = (amount) => (amount >= 0.005 ? "up" : amount <= -0.005 ? "down" : "flat");
const figure = (text, kind = "") => el("td", { class: `figure ${kind}` }, text);

function table(label, headings, rows) {
  const cells = headings.filter(Boolean).map(([text, kind = ""]) => el("th", { scope: "col", class: kind }, text));
  return el("div", { class: "scroll", tabindex: 0, role: "region", "aria-label": label },
    el("table", {}, el("thead", {}, el("tr", {}, cells)), el("tbody", {}, rows)));
}

function comparison(label, compared, rows) {
  const headings = compared ? ["Before", "After", "Change"] : ["Amount"];
  return table(label, [[""], ...headings.map((text) => [text, "figure"])], rows.map(({ name, before, after, kind = "" }) =>
    el("tr", { class: kind }, el("th", { scope: "row", colspan: kind === "part" ? 4 : 1 }, name),
      kind !== "part" && [
        compared && figure(money(before)),
        figure(money(after)),
        compared && figure(after == null ? "–" : change(after - before), direction(after - before)),
      ])));
}

// Each row of margins with what it was. A section that is new to the account owed nothing.
function paired({ margins, before }) {
  const key = (row) => JSON.stringify([row.account, row.section]);
  const earlier = new Map(before.map((row) => [key(row), row]));
  return margins.map((after) => {
    const nothing = Object.keys(AMOUNTS).map((name) => [name, after[name] == null ? null : 0]);
    return { after, before: earlier.get(key(after)) ?? Object.fromEntries(nothing) };
  });
}

function total(rows, when, name) {
  const known = rows.map((row) => row[when][name]).filter((amount) => amount != null);
  return known.length ? known.reduce((sum, amount) => sum + amount) : null;
}

function verdict(rows, currency, compared) {
  const [before, after] = ["before", "after"].map((when) => total(rows, when, "initial_margin"));
  if (after == null) return ["There is no Initial Margin in these sections"];
  if (!compared) return ["Initial Margin is ", el("strong", {}, `${money(after)} ${currency}`)];
  const way = direction(after - before);
  const amount = el("strong", { class: way }, `${money(Math.abs(after - before))} ${currency}`);
  if (way === "flat") return ["Initial Margin does not change"];
  return [`Initial Margin ${way === "up" ? "rises" : "falls"} by `, amount];
}

function headline(rows, currency, compared) {
  const tiles = ["initial_margin", "mtm_margin", "total_margin"].map((name) => {
    const [before, after] = ["before", "after"].map((when) => total(rows, when, name));
    const share = before > 0 && name !== "mtm_margin" ? ` (${percent(after / before - 1)})` : "";
    return el("div", { class: "tile", "data-amount": name },
      el("span", {}, AMOUNTS[name]),
      el("strong", {}, money(after)),
      compared && after != null && [
        el("span", { class: direction(after - before) }, change(after - before) + share),
        el("span", {}, `was ${money(before)}`),
      ]);
  });
  const without = [...new Set(rows.filter((row) => row.after.total_margin == null).map((row) => row.after.section))];
  return [
    el("h2", { class: "verdict" }, verdict(rows, currency, compared)),
    el("div", { class: "tiles" }, tiles),
    without.length > 0 && el("p", { class: "hint" },
      `Not in the total, since it has no Initial Margin: ${without.map(words).join(", ")}.`),
  ];
}

function bySection(rows, compared) {
  const several = new Set(rows.map((row) => row.after.account)).size > 1;
  return card("By section", comparison("Margins by section", compared, rows.flatMap(({ before, after }) => [
    { name: [several && after.account, words(after.section), after.currency].filter(Boolean).join(" · "), kind: "part" },
    ...Object.keys(AMOUNTS)
      .filter((name) => before[name] || after[name] || name === "total_margin")
      .map((name) => ({ name: AMOUNTS[name], before: before[name], after: after[name] })),
  ])));
}

function checks(rows, severity) {
  const own = rows.filter((row) => row.severity === severity);
  const title = severity === "warning" ? "Warnings: a figure may be wrong" : "Notes on the data";
  const open = severity === "warning" && own.length <= 3 ? { open: "" } : {};
  return own.length > 0 && el("details", { class: `card ${severity}`, ...open },
    el("summary", {}, `${title} (${own.length})`), el("ul", {}, own.map((row) => el("li", {}, row.detail))));
}

function holding({ instrument, traded }) {
  return [instrument, traded && [" ", el("mark", {}, "traded")]];
}

function contributions(rows, measure) {
  const largest = Math.max(...rows.map((row) => Math.abs(row.loss)), 1e-9);
  const body = rows.map((row) => {
    const bar = el("span", { class: `bar ${direction(row.loss)}` });
    bar.style.width = `${(100 * Math.abs(row.loss)) / largest}%`;
    const size = `${row.net > 0 ? "short" : "long"} ${exact(Math.round(Math.abs(row.net) * 100) / 100)}`;
    return el("tr", {}, el("th", { scope: "row" }, holding(row), " ", el("small", {}, row.net ? size : "flat")),
      el("td", { class: "bars" }, bar), figure(whole(row.loss)));
  });
  return card(`Largest shares of the ${words(measure)} loss`,
    table("Contributions", [["Position"], [""], ["Share", "figure"]], body));
}

function worstDays(days, compared) {
  const rows = days.map((day) => el("tr", { class: day.weight ? "" : "outside" },
    el("th", { scope: "row", class: "date" }, day.date),
    compared && figure(whole(day.loss_before)),
    figure(whole(day.loss)),
    el("td", { class: "drivers" }, day.drivers.slice(0, 3).map((driver) =>
      [el("span", { class: "chip" }, holding(driver), " ", el("b", { class: direction(driver.loss) }, brief(driver.loss))), " "]))));
  const headings = [["Day"], compared && ["Loss before", "figure"], [compared ? "Loss after" : "Loss", "figure"]];
  return card("Worst days, and what drives them",
    table("Worst days", [...headings, ["Largest losses and gains", "drivers"]], rows),
    el("p", { class: "hint" }, "Each day's moves, replayed on today's positions. Gains are negative. Days in grey are outside the measure."));
}

function portfolioName({ account, section, book, portfolio }, several) {
  const parts = [several && account, words(section), book === "fail" && "fails", portfolio !== "all" && portfolio];
  return parts.filter(Boolean).join(" · ");
}

// One of the model's tables, as a section has it.
function settings(section, name) {
  const { model } = session.run;
  return { ...model[name], ...model[section]?.[name] };
}

// The scenarios that do most to explain the change, or with no trades the margin.
function leadingMeasure({ before, after, section }, compared) {
  const effect = (name) => {
    const size = (row) => (row ? row[name] + row[`${name}_decorrelation`] : 0);
    return settings(section, "total")[`${name}_weight`] * Math.abs(size(after) - size(compared && before));
  };
  return after.binds === "stressed" && effect("stressed") > effect("ordinary") ? "stressed" : "ordinary";
}

function makeUp({ before, after, section }, compared) {
  const part = (key, name, kind) => ({ name, before: before?.[key] ?? 0, after: after[key], kind });
  const listed = (titles) => Object.entries(titles).map(([key, name]) => part(key, name)).filter((row) => row.before || row.after);
  const rows = [...listed(session.run.parts), part("initial_margin", "Initial Margin", "sum"), ...listed(STRESSED)];
  const [ordinary, stressed] = MEASURES.map((name) => exact(100 * settings(section, "total")[`${name}_weight`]));
  const rule = {
    ordinary: "The Ordinary loss and add-on set this margin, since the blend with the Stressed is no higher.",
    stressed: `This margin is ${ordinary}% of the Ordinary loss and add-on, plus ${stressed}% of the Stressed.`,
    floor: "The floor on a contract near delivery sets this margin.",
    roll_off: "This is the margin of the book as it will be once what expires or settles by the next business day has gone, and forward repos have started. The roll-off is what that adds; the charts show today's book.",
  }[after.binds];
  return card("How the Initial Margin is made up",
    comparison("Parts of the Initial Margin", compared, rows),
    el("p", { class: "hint" }, rule, " An add-on takes back part of the offsets between groups."));
}

function distribution(portfolio, measure, compared, width) {
  const { before, after, section, currency, [measure]: own } = portfolio;
  const { measure: kind, confidence, holding_period: days } = settings(section, measure);
  const name = `${kind === "es" ? "Expected Shortfall" : "VaR"} ${exact(100 * confidence)}%:`;
  const chart = { width, compared: compared && before != null, measure: after[measure], name };
  return card(`Profit and loss in ${whole(own.scenarios)} ${words(measure)} scenarios, ${currency}`,
    histogram(own.distribution, chart),
    el("p", { class: "hint" }, chart.compared && "Bars are with the trades, and the outline is without. ",
      `Moves are over ${days} day${days > 1 ? "s" : ""}; heights are on a square-root scale.`));
}

function reasons(portfolios, compared, width) {
  const several = new Set(portfolios.map((row) => row.account)).size > 1;
  const names = portfolios.map((row) => new Option(portfolioName(row, several)));
  const which = el("select", { change: () => draw({ afresh: true }) }, names);
  const measure = el("select", { change: () => draw({}) }, MEASURES.map((name) => new Option(words(name), name)));
  const [body, isWide] = [el("div", { class: "stack" }), width >= SIDE_BY_SIDE];

  function draw({ afresh }) {
    const portfolio = portfolios[which.selectedIndex];
    if (afresh) measure.value = leadingMeasure(portfolio, compared);
    const own = portfolio[measure.value];
    body.replaceChildren(
      el("div", { class: "halves" }, makeUp(portfolio, compared),
        distribution(portfolio, measure.value, compared, (isWide ? width / 2 : width) - 36)),
      worstDays(own.worst, compared),
      contributions(own.contributions, measure.value));
  }

  draw({ afresh: true });
  const tools = [el("h2", {}, "Why"), el("label", {}, "Portfolio", which), el("label", {}, "Scenarios", measure)];
  return [el("div", { class: "tools" }, tools), body];
}

// A spreadsheet would run a cell that starts like a formula.
function asCsv(date, rows) {
  const text = (cell) => `"${(cell ?? "").replace(/^\s*[-+=@]|^[\t\r]/, "'$&").replaceAll('"', '""')}"`;
  const amount = (value) => (value == null ? "" : value.toFixed(2).replace(/^-(0\.00)$/, "$1"));
  const [keys, names] = [["member", "account", "section", "currency"], Object.keys(AMOUNTS)];
  const header = ["date", ...keys, ...names.flatMap((name) => ["before", "after", "change"].map((when) => `${name}_${when}`))];
  const lines = rows.map(({ before, after }) => [
    date,
    ...keys.map((key) => text(after[key])),
    ...names.flatMap((name) => [before[name], after[name], after[name] == null ? null : after[name] - before[name]].map(amount)),
  ]);
  return `\ufeff${[header, ...lines].map((line) => line.join(",")).join("\r\n")}\r\n`;
}

function download(label, name, type, content) {
  const save = () => {
    const href = URL.createObjectURL(new Blob([content()], { type }));
    el("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 10_000);
  };
  return el("button", { type: "button", click: save }, label);
}

export function showAnswer(answer, compared) {
  const [place, rows] = [$("#answer"), paired(answer)];
  if (!rows.length) return showMessage("This account holds nothing yet. Type a trade to see its margin.");
  const currencies = [...new Set(rows.map((row) => row.after.currency))];
  const top = el("section", { class: "card headline" },
    currencies.map((currency) => headline(rows.filter((row) => row.after.currency === currency), currency, compared)),
    el("div", { class: "actions" },
      el("span", { class: "hint" }, `On the closes of ${answer.date}. Debts are positive.`),
      download("Download CSV", `margins-${answer.date}.csv`, "text/csv", () => asCsv(answer.date, rows)),
      download("Download JSON", `margins-${answer.date}.json`, "application/json", () => JSON.stringify(answer, null, 1))));
  const parts = [
    top,
    checks(answer.checks, "warning"),
    answer.portfolios.length > 0 && reasons(answer.portfolios, compared, place.clientWidth),
    bySection(rows, compared),
    checks(answer.checks, "note"),
  ];
  place.replaceChildren(...parts.flat().filter(Boolean));
  $("#status").textContent = $(".verdict").textContent;
}

export function showMessage(text) {
  $("#answer").replaceChildren(el("p", { class: "card empty" }, text));
  $("#status").textContent = text;
}
