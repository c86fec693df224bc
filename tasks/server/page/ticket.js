// The trades that a member types, each with its instrument completed as they go.

import { $, Refusal, ask, el, exact, session, words } from "./common.js";

const SUGGESTIONS = 8;
const trades = new Set();
let made = 0;

function describe(row) {
  const kind = [words(row.right ?? row.kind), row.underlying && `on ${row.underlying}`];
  return [
    kind.filter(Boolean).join(" "),
    row.strike != null && `strike ${exact(row.strike)}`,
    row.expiry?.replaceAll("-", "\u2011"), // hyphens that do not break
    row.section === "fixed_income" ? "fixed income" : row.multiplier !== 1 && `×${exact(row.multiplier)}`,
    row.close == null ? "no close" : `${exact(row.close)} ${row.currency}`,
  ].filter(Boolean).join(" · ");
}

function inTwoWeekdays(date) {
  const day = new Date(date);
  for (let left = 2; left; left -= day.getUTCDay() % 6 ? 1 : 0) day.setUTCDate(day.getUTCDate() + 1);
  return day.toISOString().slice(0, 10);
}

class Trade {
  constructor() {
    this.node = $("#trade").content.firstElementChild.cloneNode(true);
    this.fields = this.node.elements;
    this.list = $("ul", this.node);
    this.list.id = `instruments-${++made}`;
    this.found = [];
    const input = this.fields.instrument;
    input.setAttribute("aria-controls", this.list.id);
    input.addEventListener("input", () => {
      this.choose(null);
      this.offer([]);
      clearTimeout(this.pause);
      this.pause = setTimeout(() => this.suggest(), 80);
    });
    input.addEventListener("keydown", (event) => this.steer(event));
    input.addEventListener("blur", () => this.leave());
    this.list.addEventListener("mousedown", (event) => event.preventDefault());
    this.fields.term_date.addEventListener("input", () => this.nameSides());
    $(".remove", this.node).addEventListener("click", () => this.remove());
  }

  get typed() {
    return this.fields.instrument.value.trim();
  }

  get isBond() {
    return this.instrument?.section === "fixed_income";
  }

  async suggest() {
    const q = this.typed;
    const answer = q && (await ask("instruments", { q, limit: SUGGESTIONS }).catch(() => null));
    if (!answer || q !== this.typed || this.instrument) return;
    if (document.activeElement !== this.fields.instrument) return;
    const more = answer.total - answer.instruments.length;
    const note = answer.total ? more && `${exact(more)} more: add an expiry or a strike` : "Nothing matches";
    this.offer(answer.instruments, note);
  }

  offer(found, note) {
    this.found = found;
    const options = found.map((row, place) =>
      el("li", { role: "option", id: `${this.list.id}-${place}`, click: () => this.pick(row) },
        el("strong", {}, row.instrument), el("span", {}, describe(row))));
    this.list.replaceChildren(...options, ...(note ? [el("li", { class: "hint", role: "presentation" }, note)] : []));
    this.list.hidden = !found.length && !note;
    this.fields.instrument.setAttribute("aria-expanded", !this.list.hidden);
    this.highlight(0);
  }

  highlight(place) {
    this.active = (place + this.found.length) % this.found.length;
    this.found.forEach((_, own) => this.list.children[own].setAttribute("aria-selected", own === this.active));
    this.fields.instrument.setAttribute("aria-activedescendant", this.list.children[this.active]?.id ?? "");
    this.list.children[this.active]?.scrollIntoView({ block: "nearest" });
  }

  steer(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Escape") this.offer([]);
    if (!this.found.length) return;
    if (step) this.highlight(this.active + step);
    else if (event.key === "Enter") this.pick(this.found[this.active]);
    else if (event.key === "Tab" && !event.shiftKey) return this.choose(this.found[this.active]);
    else return;
    event.preventDefault();
  }

  leave() {
    this.offer([]);
    this.resolve().catch(() => {});
  }

  // An id that was typed whole, and not picked from the list.
  async resolve() {
    const q = this.typed;
    if (this.instrument || !q) return;
    const { instruments } = await ask("instruments", { q, limit: SUGGESTIONS });
    const alike = instruments.filter((row) => row.instrument.toLowerCase() === q.toLowerCase());
    const match = alike.find((row) => row.instrument === q) ?? alike[0];
    if (match && q === this.typed && !this.instrument) this.choose(match);
  }

  // A new run has taken over, with new closes.
  async refresh() {
    const old = this.instrument;
    if (!old) return;
    const { instruments } = await ask("instruments", { q: old.instrument, limit: SUGGESTIONS });
    this.choose(instruments.find((row) => row.instrument === old.instrument && row.section === old.section));
  }

  pick(row) {
    this.choose(row);
    this.fields.quantity.focus();
  }

  choose(row) {
    this.instrument = row;
    this.asOf = session.run.date;
    if (row) this.fields.instrument.value = row.instrument;
    $("p.hint", this.node).textContent = row ? describe(row) : "";
    $(".size", this.node).textContent = this.isBond ? "Nominal" : "Quantity";
    $(".bond", this.node).hidden = !this.isBond;
    this.fields.price.placeholder = row?.close == null ? "" : +row.close.toPrecision(10);
    this.fields.settlement_date.value ||= inTwoWeekdays(session.run.date);
    this.nameSides();
  }

  // Desks say "buy" for opposite sides of a repo.
  nameSides() {
    const isRepo = this.isBond && this.fields.term_date.value;
    const names = isRepo ? ["Borrow cash", "Lend cash"] : ["Buy", "Sell"];
    names.forEach((name, place) => (this.fields.side.options[place].text = name));
  }

  // An empty price is the close.
  row() {
    const number = (name) => (this.fields[name].value === "" ? null : this.fields[name].valueAsNumber);
    const [side, quantity] = [this.fields.side.value, number("quantity")];
    const [instrument, price] = [this.typed, number("price") ?? this.instrument?.close];
    if (!this.isBond) return { instrument, long: 0, short: 0, [side]: quantity, trade_price: price };
    const [settlement_date, term_date] = ["settlement_date", "term_date"].map((name) => this.fields[name].value || null);
    const repo = { term_date, repo_rate_pct: number("repo_rate_pct") };
    return { instrument, side, nominal: quantity, price, settlement_date, ...repo };
  }

  blame(column) {
    const name = { long: "quantity", short: "quantity", nominal: "quantity", trade_price: "price" }[column];
    const field = this.fields[name ?? column] ?? this.fields.instrument;
    field.setAttribute("aria-invalid", true);
    return field;
  }

  remove() {
    trades.delete(this);
    this.node.remove();
    if (!trades.size) addTrade();
    $("#add").focus();
    $("#ticket").dispatchEvent(new Event("input"));
  }
}

export function addTrade() {
  const trade = new Trade();
  trades.add(trade);
  $("#trades").append(trade.node);
  return trade.fields.instrument;
}

export function clearTrades() {
  trades.clear();
  $("#trades").replaceChildren();
  return addTrade();
}

// The request's body, and a function that marks where a problem lies and says it in words.
export async function typedTrades() {
  const given = [...trades].filter((trade) => trade.typed || trade.fields.quantity.value);
  if (!given.length) throw new Refusal(422, { detail: "Type a trade, or give a file." });
  for (const trade of given) {
    if (trade.asOf !== session.run.date) await trade.refresh();
    await trade.resolve();
  }
  const tables = {
    trades: given.filter((trade) => !trade.isBond),
    bond_trades: given.filter((trade) => trade.isBond),
  };
  const rows = Object.entries(tables).map(([name, own]) => [name, own.map((trade) => trade.row())]);
  const locate = ({ file, row, column }) => {
    const trade = tables[file]?.[row - 1];
    const name = trade?.blame(column).name.replaceAll("_", " ");
    return trade && `Trade ${[...trades].indexOf(trade) + 1}, ${name}`;
  };
  return { body: JSON.stringify(Object.fromEntries(rows)), type: "application/json", locate };
}
