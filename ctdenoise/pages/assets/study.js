const STORE = `ctdenoise-study-${DATA.study}`;
const SCALES = {
  structure: ["Fine structure and edges", "1 excellent · 3 no different from unfiltered · 5 very poor"],
  artefacts: ["Artefacts", "1 improved · 2 unaltered · 3 slightly worse · 4 worse · 5 severely worse"],
};
const QUESTIONS = [["structure", 0], ["artefacts", 0], ["structure", 1], ["artefacts", 1], ["choice"]];
const SIDE_PLACES = ["left: 6px; top: 48%", "right: 6px; top: 48%", "left: 49%; top: 2px", "left: 49%; bottom: 2px"];

function newSitting() {
  const sitting = [...crypto.getRandomValues(new Uint32Array(2))].map((word) => word.toString(16)).join("");
  return { sitting, reader: "", trial: 0, answers: DATA.trials.map(() => ({ structure: [null, null], artefacts: [null, null], choice: null })) };
}

let canStore = true, stored = null, progress = newSitting(), question = 0, magnified = null;

// Takes over what another tab has stored since this one last looked, and says whether there was any.
function catchUp() {
  try {
    const now = localStorage.getItem(STORE);
    if (now === null || now === stored) return false;
    [progress, stored] = [JSON.parse(now), now];
  } catch {
    return (canStore = false);
  }
  goTo(progress.trial);
  return true;
}

function remember() {
  const text = JSON.stringify(progress);
  try {
    // A tab that only follows must not write, or it could undo the other's next answer.
    if (text !== stored) localStorage.setItem(STORE, text);
    stored = text;
  } catch {
    canStore = false;
  }
}

const valueOf = (answer, [kind, side]) => (kind === "choice" ? answer.choice : answer[kind][side]);
const firstOpen = (answer) => QUESTIONS.findIndex((each) => valueOf(answer, each) === null);
const isDone = (answer) => firstOpen(answer) < 0;

function answer(index, value) {
  const own = progress.answers[progress.trial], [kind, side] = QUESTIONS[index];
  if (kind === "choice") own.choice = value;
  else own[kind][side] = value;
  question = isDone(own) ? Math.min(index + 1, QUESTIONS.length) : firstOpen(own);
  show();
}

function goTo(trial) {
  progress.trial = clamp(trial, 0, DATA.trials.length - 1);
  question = Math.max(0, firstOpen(progress.answers[progress.trial]));
  magnified = null;
  show();
}

function save() {
  const answers = progress.answers.map((each) => (isDone(each) ? each : null));
  const file = { schema: DATA.schema, command: "study answers", study: DATA.study, sitting: progress.sitting, reader: progress.reader, answers };
  const name = progress.reader.replace(/[^\p{L}\p{N}]+/gu, "-") || progress.sitting;
  download(`answers-${name}.json`, new Blob([JSON.stringify(file, null, 1)], { type: "application/json" }));
}

function startAgain() {
  if (!confirm("Clear the answers in this browser for another reader? Save them first.") || catchUp()) return;
  progress = newSitting();
  goTo(0);
}

function scale(index, legend, hint, options, subject = "Prefer") {
  const given = valueOf(progress.answers[progress.trial], QUESTIONS[index]);
  const buttons = options.map(([value, text]) => el("button", { "aria-label": `${subject}: ${text}`, "aria-pressed": given === value, onclick: () => answer(index, value) }, text));
  return el("fieldset", { id: `question-${index}`, class: index === question ? "current" : "" }, el("legend", {}, legend), buttons, note(hint));
}

// All three pictures magnify the same place.
function showMagnified() {
  for (const image of document.querySelectorAll(".frame img")) {
    Object.assign(image.style, { transformOrigin: magnified ?? "", transform: magnified ? "scale(3)" : "" });
  }
}

function magnify(event) {
  const box = event.currentTarget.getBoundingClientRect();
  const isOn = event.type === "click" ? !magnified : magnified;
  magnified = isOn ? `${event.clientX - box.left}px ${event.clientY - box.top}px` : null;
  showMagnified();
}

function column(trial, k) {
  const title = ["Unfiltered", "Filter 1", "Filter 2"][k];
  const frame = el("div", { class: "frame", style: `--aspect: ${trial.aspect}`, onclick: magnify, onpointermove: magnify },
    el("img", { src: trial.images[k], alt: title, style: `aspect-ratio: ${trial.aspect}` }),
    [...trial.sides].map((side, i) => el("span", { style: SIDE_PLACES[i] }, side)));
  const scores = [1, 2, 3, 4, 5].map((score) => [score, String(score)]);
  const questions = k
    ? Object.values(SCALES).map((texts, i) => scale(2 * k - 2 + i, ...texts, scores, `${title}, ${texts[0]}`))
    : [scale(4, "Which image do you prefer?", "Score the other two against this one first.", [[0, "0 Unfiltered"], [1, "1 Filter 1"], [2, "2 Filter 2"]]),
       el("p", { class: "note keys" }, "Digits answer the highlighted question, and ↑ ↓ pick another. Enter or → goes on, ← goes back. Click a picture to magnify all three.")];
  return el("figure", {}, el("figcaption", {}, title), frame, questions);
}

function show() {
  remember();
  const trial = DATA.trials[progress.trial], total = DATA.trials.length, done = progress.answers.filter(isDone).length;
  const reader = el("input", { id: "reader", value: progress.reader, oninput: () => ((progress.reader = reader.value), remember()) });
  const back = el("button", { onclick: () => goTo(progress.trial - 1) }, "Back");
  const next = el("button", { id: "next", onclick: () => goTo(progress.trial + 1) }, "Next");
  const saver = el("button", { id: "save", "aria-pressed": done === total, title: done ? "" : "Answer a whole trial first.", onclick: save }, "Save answers");
  saver.disabled = !done;
  back.disabled = progress.trial === 0;
  next.disabled = progress.trial === total - 1 || !isDone(progress.answers[progress.trial]);
  MAIN.replaceChildren(
    el("div", { class: "bar" },
      el("strong", { id: "progress" }, `Trial ${progress.trial + 1} of ${total}, ${trial.setting} setting`), back, next,
      el("label", {}, "Reader", reader),
      saver,
      el("button", { onclick: startAgain }, "New reader"),
      el("span", { id: "status" }, done === total ? "All done. Save the answers, and send the file back." : `${done} answered.`),
      canStore ? "" : el("strong", {}, "This browser keeps nothing: save before you close the tab.")),
    el("div", { class: "trial" }, [0, 1, 2].map((k) => column(trial, k))),
  );
  showMagnified();
}

// A tab follows the others. If it missed their news, the reader's key or click was meant for what it showed, and is dropped.
for (const type of ["storage", "focus", "pageshow"]) addEventListener(type, catchUp);
for (const type of ["keydown", "click", "input"]) addEventListener(type, (event) => catchUp() && event.stopImmediatePropagation(), true);

addEventListener("keydown", (event) => {
  if (event.target.matches("input") && ["Enter", "Escape"].includes(event.key) && !event.isComposing) return event.target.blur();
  if (event.target.matches("input") || event.ctrlKey || event.metaKey || event.altKey) return;
  const digits = question === 4 ? "012" : question < 4 ? "12345" : "";
  const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  const goesOn = event.key === "ArrowRight" || (event.key === "Enter" && !event.target.matches("button"));
  if (event.key.length === 1 && digits.includes(event.key)) answer(question, Number(event.key));
  else if (goesOn && isDone(progress.answers[progress.trial])) goTo(progress.trial + 1);
  else if (event.key === "ArrowLeft") goTo(progress.trial - 1);
  else if (move) {
    question = clamp(question + move, 0, QUESTIONS.length - 1);
    show();
  } else return;
  event.preventDefault();
});
if (!catchUp()) goTo(0);
