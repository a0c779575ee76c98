"use strict";
// A point of the map is [-row, column]. At zoom -n, a pixel of the screen shows 2^n of the scene.
const $ = (id) => document.getElementById(id);
const point = (row, column) => L.latLng(-row, column);
const OPTIONS = { crs: L.CRS.Simple, minZoom: -12, maxZoom: 5, attributionControl: false, keyboard: false, zoomAnimation: false, fadeAnimation: false };
const STILL = { ...OPTIONS, zoomControl: false, dragging: false, scrollWheelZoom: false, doubleClickZoom: false };
const BRUSH_RADIUS = 8; // On the screen.
const FEWEST_ANSWERS = 50, ENOUGH_ANSWERS = 200, SETTLED = 0.1; // The last is a share of the mapped change.
const scene = L.map("scene", OPTIONS);
const crops = { before: L.map("before", STILL), after: L.map("after", STILL) };
const afterPane = scene.createPane("after");
afterPane.style.zIndex = 250;
let names = [], state = {}, shown = -1, overlay, marks = [], edition = 0, waiting = 0, queue = Promise.resolve(), isPaused = false, isSaved = false;
let pair = {}, imagery = [], chosenBands, closer = 0; // The user's bands and zoom last from question to question.
const bandLists = [...$("bands").children];

async function ask(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, body && post).catch(() => {
    throw new Error("cdjax has stopped. Earlier answers are saved. Run it again, and open its new address.");
  });
  const content = await response.json().catch(() => ({ error: `cdjax answered: ${response.statusText}.` }));
  if (!response.ok) throw new Error(content.error);
  return content;
}

// Actions run one at a time, in order. An error stays shown until the user acts again after all have run.
function act(action) {
  if (!waiting++) $("error").textContent = "";
  document.body.ariaBusy = true;
  queue = queue.then(action).catch((error) => {
    $("error").textContent = error.message;
  }).then(() => {
    document.body.ariaBusy = --waiting > 0;
  });
}

function squares(layer, bounds, options) {
  const query = layer === "map" ? () => edition : () => bandLists.map((list, index) => `${"rgb"[index]}=${list.value}`).join("&");
  const address = `pairs/${shown}/${layer}/{level}/{y}/{x}?{query}`, level = ({ z }) => -z;
  const className = layer === "map" ? "" : "imagery";
  return L.tileLayer(address, { level, query, bounds, className, minZoom: -12, maxNativeZoom: 0, ...options });
}

async function showPair(index) {
  pair = await ask(`pairs/${index}`);
  const bounds = L.latLngBounds(point(0, 0), point(...pair.size));
  for (const map of [scene, crops.before, crops.after]) map.eachLayer((layer) => layer instanceof L.TileLayer && layer.remove());
  if (shown < 0 || !state.is_dated) scene.fitBounds(bounds, { animate: false });
  $("pair").value = shown = index;
  $("day").textContent = names[index];
  bandLists.forEach((list, color) => {
    list.replaceChildren(...pair.bands.map((name, band) => new Option(name, band)));
    list.value = Math.min((chosenBands ?? pair.shown)[color], pair.bands.length - 1);
  });
  imagery = [squares("before", bounds).addTo(scene), squares("after", bounds, { pane: "after" }).addTo(scene)];
  imagery.push(...Object.entries(crops).map(([date, map]) => squares(date, bounds).addTo(map)));
  overlay = squares("map", bounds, { pane: "overlayPane" }).addTo(scene);
  showMap();
  showScale();
}

function showScale() {
  const perPixel = (pair.metres ?? 1) / 2 ** scene.getZoom(), most = 150 * perPixel;
  const length = [5, 2, 1].map((digit) => digit * 10 ** Math.floor(Math.log10(most))).find((each) => each <= most);
  $("scale").style.width = `${length / perPixel}px`;
  $("scale").textContent = !pair.metres ? `${length} px` : length < 1000 ? `${length} m` : `${length / 1000} km`;
}

function zoom(step) {
  if (scene.getZoom() + step > OPTIONS.maxZoom) return;
  closer += step;
  for (const map of [scene, crops.before, crops.after]) if (map.getZoom() !== undefined) map.setZoom(map.getZoom() + step);
}

function showMap() {
  overlay.setOpacity($("show").checked ? 0.4 : 0);
}

// Each picture stays until its successor has come, so nothing flickers.
function redraw() {
  edition += 1;
  for (const picture of overlay.getContainer().querySelectorAll("img")) picture.src = picture.src.replace(/\d+$/, edition);
}

function swipe() {
  const x = (scene.getSize().x * $("swipe").value) / 100;
  const [from, to] = [[x, 0], scene.getSize()].map((each) => scene.containerPointToLayerPoint(each));
  afterPane.style.clip = `rect(${from.y}px, ${to.x}px, ${to.y}px, ${from.x}px)`;
  $("divider").style.left = `${x}px`;
}

async function showQuestion({ pair: name, row, column, size }) {
  const centre = point(row + 0.5, column + 0.5), maps = [scene, crops.before, crops.after];
  if (names[shown] !== name) await showPair(names.indexOf(name));
  // A crop shows 40 cells, or 60 m if that is more, which is enough to tell what a thing is.
  const span = Math.max(40 * size, 60 / (pair.metres ?? Infinity));
  const level = Math.round(Math.log2(crops.before.getSize().x / span)) + closer;
  for (const map of maps) map.setView(centre, level, { animate: false });
  const line = { color: "#ffe000", weight: 2, fill: false, interactive: false };
  marks = maps.flatMap((map) => [
    L.circleMarker(centre, { ...line, radius: 24 }).addTo(map),
    L.rectangle([point(row, column), point(row + 1, column + 1)], line).addTo(map),
  ]);
  if (Math.abs($("swipe").value - 50) < 10) $("swipe").value = 25; // The line must not cross the mark.
  swipe();
}

// Each of these returns the page's count, how far that is on the way, its advice, and the next commands.
function progressOfPoints({ points: [done, total], report }) {
  const advice = "Judge the marked pixel alone. The map is hidden, so that it does not sway you.";
  return [`Points: ${done} of ${total}`, done / total, advice, done < total ? [] : [["write the report, with --zones=FILE for districts", report]]];
}

function progressOfAnswers({ answers, moved, quoted }) {
  const isSettled = moved !== null && moved < SETTLED && answers >= FEWEST_ANSWERS, isDone = isSettled || answers >= ENOUGH_ANSWERS;
  const movement = moved === null ? "" : ` The last 20 answers moved ${Math.round(100 * moved)}% of the mapped change.`;
  const advice = isSettled ? "The map has settled: save it." : isDone ? "That is enough to go on with: save the map." : `Give about ${ENOUGH_ANSWERS}, or until the map settles.`;
  const train = ["train a network, for finer outlines", `cdjax train ${quoted.root}`];
  const measure = ["measure the saved map", `cdjax area ${quoted.out} --out=report.html`];
  const next = !isSaved ? [] : names.length > 1 ? [train] : [measure, train];
  return [`Answers: ${answers}`, isDone ? 1 : answers / ENOUGH_ANSWERS, advice + movement, next];
}

async function showProgress() {
  state = await ask("state");
  if (!state.choices.length) return;
  let next;
  [$("progress").textContent, $("done").value, $("status").textContent, next] = (state.points ? progressOfPoints : progressOfAnswers)(state);
  $("next").replaceChildren(...next.flatMap(([text, command], index) => [element("dt", `${index ? "Or" : "Next,"} ${text}:`), element("dd", command)]));
}

async function refresh() {
  await showProgress();
  isPaused = false;
  marks.forEach((mark) => mark.remove());
  $("crops").hidden = $("choices").hidden = !state.question;
  $("prompt").textContent = state.question ? state.prompt : "Nothing is left to ask.";
  Object.values(crops).forEach((map) => map.invalidateSize());
  if (state.question) await showQuestion(state.question);
}

// Answering goes on meanwhile, since a large map takes minutes.
async function save() {
  $("save").disabled = true;
  $("saved").textContent = "Saving the map. The terminal shows its progress.";
  const count = state.answers;
  $("saved").textContent = await ask("save", {}).then(({ result: { changed_m2, changed_pixels } }) => {
    isSaved = true;
    const area = changed_m2 === null ? `${changed_pixels} px` : `${(changed_m2 / 1e4).toFixed(2)} ha`;
    return `Saved ${state.out} after ${count} answers, with ${area} of change.`;
  }, (error) => `Not saved: ${error.message}`);
  $("save").disabled = false;
  act(showProgress);
}

// After a stroke or a look at another pair, the question is shown again before it can be answered.
function answer(choice) {
  if (waiting) return; // A key must never answer a question that was not seen.
  if (isPaused) act(refresh);
  else if (state.question) act(async () => {
    await ask("answer", { question: state.question, answer: choice.answer });
    redraw();
    await refresh();
  });
}

function pause() {
  marks.forEach((mark) => mark.remove());
  isPaused = true;
  $("crops").hidden = true;
  $("prompt").textContent = "Any answer's key goes back to the questions.";
}

function paint(start) {
  if (!$("brush").value) return;
  const name = names[shown], answer = $("brush").value;
  const pixels = [], stroke = L.polyline([], { color: "white", weight: 2 * BRUSH_RADIUS, opacity: 0.6 }).addTo(scene);
  let last = start.containerPoint;
  function extend({ latlng, containerPoint }) {
    stroke.addLatLng(latlng);
    const steps = Math.ceil(containerPoint.distanceTo(last) / Math.min(4, 2 ** Math.max(scene.getZoom(), -2))) || 1;
    for (let step = 1; step <= steps; step++) {
      const along = last.add(containerPoint.subtract(last).multiplyBy(step / steps));
      const { lat, lng } = scene.containerPointToLatLng(along);
      pixels.push([Math.floor(-lat), Math.floor(lng)]);
    }
    last = containerPoint;
  }
  extend(start);
  // The view may jump to the next question in mid-stroke, and the rest would land on other ground.
  const finish = () => scene.off("mousemove", extend).off("movestart", finish);
  scene.on("mousemove", extend).on("movestart", finish);
  document.addEventListener("mouseup", () => {
    finish();
    act(async () => {
      await ask("mark", { pair: name, pixels, answer }).finally(() => stroke.remove());
      redraw();
      pause();
      await showProgress();
    });
  }, { once: true });
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children); // Text stays text.
  return made;
}

async function start() {
  [names, state] = await Promise.all([ask("pairs"), ask("state")]);
  document.title = $("title").textContent = state.title;
  names.forEach((name, index) => $("pair").add(new Option(name, index)));
  for (const choice of state.choices) {
    const button = element("button", element("kbd", choice.key), ` ${choice.text}`);
    button.onclick = () => answer(choice);
    $("choices").append(button);
    if (choice.key !== "u") $("brush").add(new Option(choice.text, choice.answer));
  }
  for (const [name, color] of state.legend) {
    const swatch = element("i");
    swatch.style.background = `rgb(${color})`;
    $("legend").append(swatch, name);
  }
  $("save").append(element("kbd", "s"), ` save as ${state.out}`);
  $("painting").hidden = $("save").hidden = !state.out;
  $("asking").hidden = !state.choices.length;
  $("dating").hidden = !state.is_dated;
  $("pairing").hidden = state.is_dated || names.length < 2;
  $("date").max = names.length - 1;
  scene.invalidateSize();
  $("showing").hidden = !state.legend.length;
  await showPair(state.question ? names.indexOf(state.question.pair) : state.is_dated ? names.length - 1 : 0);
  $("date").value = shown;
  await refresh();
  swipe();
  keepDrawing();
}

async function keepDrawing() {
  const { drawing } = await ask("drawing").catch(() => ({}));
  if (drawing) setTimeout(keepDrawing, scene.getZoom() < 0 ? 5000 : 1000);
  if (drawing !== undefined) redraw();
}

// Undoing a stroke leaves the view where it is.
const undo = () => act(async () => {
  await ask("undo", {});
  redraw();
  await (isPaused ? showProgress() : refresh());
});

scene.on("move zoom resize viewreset", swipe).on("zoom", showScale).on("mousedown", paint);
$("save").onclick = save;
$("closer").onclick = () => zoom(1);
$("farther").onclick = () => zoom(-1);
$("brightness").oninput = ({ target }) => document.body.style.setProperty("--brightness", 2 ** target.value);
$("bands").onchange = ({ target }) => {
  target.blur();
  chosenBands = bandLists.map((list) => list.value);
  imagery.forEach((layer) => layer.redraw());
};
$("date").oninput = ({ target }) => $("day").textContent = names[target.value];
$("swipe").oninput = swipe;
$("show").onchange = showMap;
$("undo").onclick = undo;
$("pair").onchange = $("date").onchange = ({ target }) => {
  const index = Number(target.value);
  $("pair").blur();
  act(async () => {
    if (state.choices.length) pause();
    await showPair(index);
  });
};
$("brush").onchange = ({ target }) => {
  target.blur();
  scene.dragging[target.value ? "disable" : "enable"]();
  $("scene").classList.toggle("painting", Boolean(target.value));
};
document.onkeydown = (event) => {
  if (event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  const key = event.key.toLowerCase(), choice = state.choices?.find((each) => each.key === key);
  if (choice) answer(choice);
  if (key === "z" && state.choices?.length) undo();
  $({ m: "show", s: state.out && "save", "+": "closer", "=": "closer", "-": "farther" }[key])?.click();
};
window.onbeforeunload = (event) => waiting ? event.preventDefault() : undefined;
act(start);
