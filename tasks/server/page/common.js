// Elements, figures and requests. Text only ever enters the page as a text node.

export const $ = (selector, root = document) => root.querySelector(selector);

export function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat(2).filter((child) => child || child === 0));
  return node;
}

export const el = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

function format(options) {
  const formatter = new Intl.NumberFormat("en-GB", options);
  return (value) => (value == null ? "–" : formatter.format(value).replace("-", "−"));
}

const CENTS = { minimumFractionDigits: 2, maximumFractionDigits: 2 };
export const money = format({ ...CENTS, signDisplay: "negative" });
export const change = format({ ...CENTS, signDisplay: "exceptZero" });
export const whole = format({ maximumFractionDigits: 0, signDisplay: "negative" });
export const brief = format({ notation: "compact", maximumSignificantDigits: 3, signDisplay: "negative" });
export const exact = format({ maximumFractionDigits: 6 });
export const percent = format({ style: "percent", maximumFractionDigits: 1, signDisplay: "exceptZero" });
export const words = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");

export const session = { token: null, run: null, onRefused: () => {} };

export class Refusal extends Error {
  constructor(status, { detail, problems = [], count = 0 }) {
    super(detail);
    Object.assign(this, { status, problems, count });
  }
}

export async function ask(route, parameters = {}, body, type) {
  const headers = {};
  if (session.token) headers.Authorization = `Bearer ${session.token}`;
  if (type) headers["Content-Type"] = type;
  const address = `api/v1/${route}?${new URLSearchParams(parameters)}`;
  const response = await fetch(address, { method: type ? "POST" : "GET", headers, body }).catch(() => {
    throw new Refusal(0, { detail: "The simulator cannot be reached. Try again in a moment." });
  });
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  if (response.status === 401 && session.run) session.onRefused();
  throw new Refusal(response.status, answer ?? { detail: `The server answered ${response.status}.` });
}
