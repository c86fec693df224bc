// Signing in, choosing an account, and asking. The token lives in this page's memory alone.

import { showAnswer, showMessage } from "./answer.js";
import { $, Refusal, ask, el, exact, session } from "./common.js";
import { addTrade, clearTrades, typedTrades } from "./ticket.js";

let file = null;
let latest = 0; // an answer to any earlier question is dropped
let showsTrades = false;

function signOut(reason = "") {
  Object.assign(session, { token: null, run: null });
  latest += 1;
  for (const id of ["answer", "account", "about", "problems", "status", "trades"]) $(`#${id}`).replaceChildren();
  $("main").hidden = $("#sign-out").hidden = true;
  $("#sign-in").hidden = false;
  $("#sign-in-error").textContent = reason;
  $("#token").focus();
}

async function readRun() {
  session.run = await ask("run");
  const { member, date } = session.run;
  $("#about").textContent = `${member ? `Member ${member}` : "Every account"} · ${date}`;
}

async function signIn() {
  await readRun();
  const { accounts } = await ask("accounts");
  const options = accounts.map(({ account, currency, margined }) =>
    new Option(`${account} (${margined ? currency : "not margined"})`, account));
  $("#account").replaceChildren(...options, new Option("None: a portfolio on its own", ""));
  const { currencies, model } = session.run;
  $("#currency").replaceChildren(...currencies.map((code) => new Option(code, code, false, code === model.clearing_currency)));
  $("#sign-in").hidden = true;
  $("#sign-out").hidden = !session.token;
  $("main").hidden = false;
  clear();
}

function showProblems(error, locate = () => null) {
  const lines = (error.problems ?? []).map((problem) => {
    const place = locate(problem) ?? [problem.row && `Row ${problem.row}`, problem.column].filter(Boolean).join(", ");
    return el("li", {}, place && el("strong", {}, `${place}: `), problem.message);
  });
  const more = error.count > lines.length && el("li", {}, `And ${exact(error.count - lines.length)} more`);
  $("#problems").replaceChildren(el("ul", {}, lines.length ? lines : el("li", {}, error.message), more));
  showMessage("There are no figures to show. The reason is beside the trades.");
}

// `question` gives the answer, and may first say how to find the place of a problem.
async function show(question, { withTrades }) {
  const [number, context] = [++latest, {}];
  $("#problems").replaceChildren();
  for (const field of document.querySelectorAll("[aria-invalid]")) field.removeAttribute("aria-invalid");
  $("#answer").setAttribute("aria-busy", true);
  const outcome = await question(context).catch((error) => error);
  if (number !== latest) return;
  $("#answer").setAttribute("aria-busy", false);
  $("#answer").classList.remove("stale");
  showsTrades = withTrades;
  if (outcome instanceof Error) return showProblems(outcome, context.locate);
  if (typeof outcome === "string") return showMessage(outcome);
  showAnswer(outcome, withTrades && $("#account").value !== "");
  if (withTrades && matchMedia("(max-width: 899px)").matches) $("#answer").scrollIntoView();
}

function showAccount() {
  const account = $("#account").value;
  $("#estimate").hidden = account !== "";
  const question = async () => account
    ? ask(`accounts/${encodeURIComponent(account)}/scenarios`)
    : "Type a portfolio, or give a file, to see its margin with no account behind it.";
  return show(question, { withTrades: false });
}

function calculate() {
  const question = async (context) => {
    await readRun();
    const most = session.run.limits.body_bytes;
    if (file?.size > most) throw new Refusal(413, { detail: `A file may have at most ${most >> 20} MiB.` });
    const { body, type, locate } = file ? { body: file, type: "text/csv" } : await typedTrades();
    context.locate = locate;
    const account = $("#account").value;
    const own = account ? { account } : { currency: $("#currency").value, separate: $("#separate").checked };
    return ask(account ? "whatif" : "estimate", { ...own, detail: true }, body, type);
  };
  return show(question, { withTrades: true });
}

function setFile(given) {
  file = given;
  $("#file").value = "";
  $("#typed").hidden = Boolean(file);
  $("#chosen-file").hidden = !file;
  $("#chosen-file span").textContent = file?.name ?? "";
}

function useFile(given) {
  if (!given || !session.run) return;
  setFile(given);
  calculate();
}

function clear() {
  setFile(null);
  clearTrades().focus();
  showAccount();
}

$("#sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  session.token = $("#token").value.trim().replace(/[^!-~]/g, "?");
  $("#token").value = "";
  signIn().catch((error) => signOut(error.status === 401 ? "That token is not valid." : error.message));
});
$("#sign-out").addEventListener("click", () => signOut());
$("#ticket").addEventListener("submit", (event) => {
  event.preventDefault();
  calculate();
});
$("#ticket").addEventListener("input", () => $("#answer").classList.toggle("stale", showsTrades));
$("#account").addEventListener("change", showAccount);
$("#add").addEventListener("click", () => addTrade().focus());
$("#clear").addEventListener("click", clear);
$("#chosen-file button").addEventListener("click", () => {
  setFile(null);
  $("#add").focus();
  showAccount();
});
$("#file").addEventListener("change", (event) => useFile(event.target.files[0]));
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", (event) => {
  event.preventDefault();
  useFile(event.dataTransfer.files[0]);
});
document.addEventListener("paste", (event) => {
  const text = event.clipboardData.getData("text/plain");
  if (!session.run || !text.trim().includes("\n")) return;
  event.preventDefault();
  useFile(new File([text.trimEnd() + "\n"], "Pasted cells"));
});

session.onRefused = () => signOut("Your token is no longer valid.");
signIn().catch((error) => signOut(error.status === 401 ? "" : error.message));
