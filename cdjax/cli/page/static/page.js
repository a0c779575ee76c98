"use strict";
// A point of the map is [-row, column]. At zoom -n, a pixel of the screen shows 2^n of the scene.
const $ = (id) => document.getElementById(id);
const point = (row, column) => L.latLng(-row, column);
const OPTIONS = { crs: L.CRS.Simple, minZoom: -12, maxZoom: 4, attributionControl: false, keyboard: false, zoomAnimation: false, fadeAnimation: false };
const STILL = { ...OPTIONS, zoomControl: false, dragging: false, scrollWheelZoom: false, doubleClickZoom: false };
const BRUSH_RADIUS = 8; // On the screen.
const scene = L.map("scene", OPTIONS);
const crops = { before: L.map("before", STILL), after: L.map("after", STILL) };
const afterPane = scene.createPane("after");
afterPane.style.zIndex = 250;
let names = [], state = {}, shown = -1, overlay, marks = [], edition = 0, waiting = 0, queue = Promise.resolve(), isPaused = false;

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
  const address = `pairs/${shown}/${layer}/{level}/{y}/{x}?{edition}`;
  const level = ({ z }) => -z;
  return L.tileLayer(address, { level, edition: () => edition, bounds, minZoom: -12, maxNativeZoom: 0, ...options });
}

async function showPair(index) {
  const [height, width] = await ask(`pairs/${index}`);
  const bounds = L.latLngBounds(point(0, 0), point(height, width));
  $("pair").value = shown = index;
  for (const map of [scene, crops.before, crops.after]) map.eachLayer((layer) => layer instanceof L.TileLayer && layer.remove());
  scene.fitBounds(bounds, { animate: false });
  squares("before", bounds).addTo(scene);
  squares("after", bounds, { pane: "after" }).addTo(scene);
  overlay = squares("map", bounds, { pane: "overlayPane" }).addTo(scene);
  for (const [date, map] of Object.entries(crops)) squares(date, bounds).addTo(map);
  showMap();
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

async function showQuestion({ pair, row, column, size }) {
  const centre = point(row + 0.5, column + 0.5);
  if (names[shown] !== pair) await showPair(names.indexOf(pair));
  const zoom = size > 1 ? Math.round(Math.log2(28 / size)) : 2;
  for (const map of [scene, crops.before, crops.after]) map.setView(centre, zoom, { animate: false });
  const ring = { color: "#ffe000", weight: 2, fill: false, interactive: false };
  marks = [scene, crops.before, crops.after].flatMap((map) =>
    [14, 1].map((radius) => L.circleMarker(centre, { ...ring, radius }).addTo(map)));
}

async function refresh() {
  state = await ask("state");
  isPaused = false;
  marks.forEach((mark) => mark.remove());
  $("asking").hidden = !state.choices.length;
  $("crops").hidden = $("choices").hidden = !state.question;
  $("prompt").textContent = state.question ? "What happened at the dot?" : "Nothing is left to ask.";
  $("progress").textContent = state.progress;
  Object.values(crops).forEach((map) => map.invalidateSize());
  if (state.question) await showQuestion(state.question);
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
  const pair = names[shown], answer = $("brush").value;
  const pixels = [], stroke = L.polyline([], { color: "white", weight: 2 * BRUSH_RADIUS, opacity: 0.6 }).addTo(scene);
  let last = start.containerPoint;
  function extend({ latlng, containerPoint }) {
    stroke.addLatLng(latlng);
    const steps = Math.ceil(containerPoint.distanceTo(last) / 4) || 1;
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
      await ask("mark", { pair, pixels, answer }).finally(() => stroke.remove());
      redraw();
      pause();
      $("progress").textContent = (await ask("state")).progress;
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
  $("painting").hidden = !state.can_paint;
  $("showing").hidden = !state.legend.length;
  await showPair(state.question ? names.indexOf(state.question.pair) : 0);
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
  if (isPaused) $("progress").textContent = (await ask("state")).progress;
  else await refresh();
});

scene.on("move zoom resize viewreset", swipe).on("mousedown", paint);
$("swipe").oninput = swipe;
$("show").onchange = showMap;
$("undo").onclick = undo;
$("pair").onchange = ({ target }) => {
  const index = Number(target.value);
  target.blur();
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
  if (key === "m") $("show").click();
};
window.onbeforeunload = (event) => waiting ? event.preventDefault() : undefined;
act(start);
