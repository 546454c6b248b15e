"use strict";
// Names reach the page only through textContent, so they stay text.
const data = JSON.parse(document.getElementById("data").textContent);
const FIRST_SHOWN = 24; // of each class; thousands of photos at once would make the page crawl
const MORE_SHOWN = 200;
const filters = document.querySelectorAll("nav button");
const search = document.getElementById("search");
let shownKind = "all";
let showsHeatmap = true;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

const percent = (share) => `${share > 0.995 ? "> 99" : share < 0.005 ? "< 1" : Math.round(100 * share)} %`;
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : noun.endsWith("s") ? "es" : "s"}`;
const winnerOf = (input) => data.classes[input.top[0]];

function kindOf(input) {
  if (input.unfamiliar) return "unfamiliar";
  return input.probabilities[0] < data.doubtfulBelow ? "doubtful" : "sure";
}

function photo(input) {
  if (!input.photo) return "";
  return Object.assign(new Image(), { loading: "lazy", alt: "", src: `data:image/jpeg;base64,${input.photo}` });
}

function bar(share) {
  const made = element("div", "bar");
  made.style.width = `${100 * share}%`;
  return made;
}

function card(input) {
  const kind = kindOf(input);
  const share = input.probabilities[0];
  const confidence = { sure: percent(share), doubtful: `${percent(share)}, doubtful`, unfamiliar: "unfamiliar" }[kind];
  const file = input.name.split(/[\\/]/).pop();
  const made = element(
    "button", `card ${kind}`,
    photo(input), bar(kind === "unfamiliar" ? 1 : share), element("span", "confidence", confidence), element("span", "file", file),
  );
  made.title = input.name;
  made.onclick = () => explain(input);
  return made;
}

function origin(own) {
  const parts = [];
  if (own.similarTo.length) parts.push(`Described like ${own.similarTo.map(([name]) => name).join(", ")}`);
  if (own.taught) parts.push(`Taught ${counted(own.taught, "example")}`);
  return parts.join(". ");
}

function section(title, note, inputs) {
  const cards = element("div", "cards");
  const more = element("button", "more");
  let shown = 0;
  function extend(count) {
    cards.append(...inputs.slice(shown, shown + count).map(card), more);
    shown += count;
    more.textContent = `Show more (${(inputs.length - shown).toLocaleString("en")})`;
    if (shown >= inputs.length) more.remove();
  }
  more.onclick = () => extend(MORE_SHOWN);
  extend(FIRST_SHOWN);
  const heading = element("h2", "", element("bdi", "", title), " ", element("small", "", inputs.length.toLocaleString("en")));
  return element("section", "", heading, Object.assign(element("p", "note", note), { title: note }), cards);
}

function list(title, items) {
  if (!items.length) return [];
  return [element("h3", "", title), element("ul", "", ...items.map((item) => element("li", "", item)))];
}

function figure(input) {
  const frame = element("div", "frame", Object.assign(photo(input), { loading: "eager" }));
  if (!input.heatmap) return [frame];
  const overlay = Object.assign(new Image(), { className: "heatmap", alt: "", src: `data:image/png;base64,${input.heatmap}` });
  const toggle = Object.assign(document.createElement("input"), { type: "checkbox", checked: showsHeatmap });
  overlay.hidden = !showsHeatmap;
  toggle.onchange = () => { showsHeatmap = toggle.checked; overlay.hidden = !showsHeatmap; };
  frame.append(overlay);
  const caveat = "Yellow and green show where the model looked. It is coarse: it shows a region, not a part.";
  return [frame, element("label", "note", toggle, " ", caveat)];
}

function evidence({ shares, restCount, rest }, winner, rival) {
  const margin = shares.reduce((total, [, share]) => total + share, rest);
  const largest = Math.max(...shares.map(([, share]) => Math.abs(share)));
  const decimals = Math.min(Math.max(2 - Math.floor(Math.log10(largest)), 0), 8);
  const signed = (value) => `${value < 0 ? "−" : "+"}${Math.abs(value).toFixed(decimals)}`;
  const rows = shares.map(([name, share]) => element(
    "div", `share ${share < 0 ? "against" : "for"}`,
    element("bdi", "", name), element("div", "track", bar(Math.abs(share) / largest / 2)), element("span", "", signed(share)),
  ));
  const sum = (kind, name, value) => element("div", kind, element("span", "", name), element("div", ""), element("span", "", signed(value)));
  if (restCount) rows.push(sum("share note", `${restCount.toLocaleString("en")} more, together`, rest));
  const hasParts = shares.some(([name]) => name.startsWith("("));
  const key = `Shares of this input's margin. Plus speaks for ${winner.name}, and minus for ${rival.name}.` +
    (hasParts ? " In brackets are the model's other parts, such as the text model's score for the names." : "");
  return [element("h3", "", `Why not ${rival.name}?`), element("p", "note", key), ...rows, sum("share total", "Margin", margin)];
}

function contrasts(first, second) {
  const [winner, rival] = [data.classes[first], data.classes[second]];
  const lists = [
    ...list(`By their descriptions, ${winner.name} has more of`, data.contrasts[`${first},${second}`]),
    ...list(`The runner-up, ${rival.name}, has more of`, data.contrasts[`${second},${first}`]),
  ];
  const caveat = "These lists compare the two descriptions. They say nothing about this input.";
  return lists.length ? [...lists, element("p", "note", caveat)] : [];
}

function explain(input) {
  const [first, second] = input.top;
  const winner = data.classes[first];
  const parts = [];
  if (input.unfamiliar) {
    parts.push(element("p", "warning", "This is unlike anything in training. It may be none of these classes."));
  }
  input.top.forEach((place, rank) => {
    const share = input.probabilities[rank];
    const name = element("span", "", data.classes[place].name);
    parts.push(element("div", "guess", name, element("b", "", percent(share))), bar(share));
  });
  if (input.evidence) parts.push(...evidence(input.evidence, winner, data.classes[second]));
  else if (second !== undefined) parts.push(...contrasts(first, second));
  const similar = winner.similarTo.map(([name, value]) => `${name} (${value})`);
  parts.push(...list(`The seen classes that it is described most like, by ${data.meaning}`, similar));
  if (winner.taught) parts.push(element("h3", "", `Taught ${counted(winner.taught, "example")}`));
  const why = document.getElementById("why");
  why.className = kindOf(input);
  const heading = [element("h2", "", winner.name), element("p", "note", input.name)];
  const picture = input.photo ? element("div", "", ...figure(input)) : "";
  why.replaceChildren(...heading, element("div", "columns", picture, element("div", "", ...parts)));
  document.querySelector("dialog").showModal();
}

function draw() {
  const wanted = search.value.trim().toLowerCase();
  const strangers = [];
  const byClass = data.classes.map(() => []);
  for (const input of data.inputs) {
    const isFound = [input.name, winnerOf(input).name].some((text) => text.toLowerCase().includes(wanted));
    if (isFound && (shownKind === "all" || shownKind === kindOf(input))) {
      (input.unfamiliar ? strangers : byClass[input.top[0]]).push(input);
    }
  }
  const sections = [];
  if (strangers.length) sections.push(section("Unfamiliar", "Unlike anything in training", strangers));
  byClass.forEach((inputs, place) => {
    inputs.sort((one, other) => other.probabilities[0] - one.probabilities[0]);
    if (inputs.length) sections.push(section(data.classes[place].name, origin(data.classes[place]), inputs));
  });
  document.querySelector("main").replaceChildren(...(sections.length ? sections : ["Nothing matches."]));
}

for (const filter of filters) {
  const kind = filter.dataset.kind;
  const count = data.inputs.filter((input) => kind === "all" || kindOf(input) === kind).length;
  filter.querySelector("b").textContent = count.toLocaleString("en");
  filter.onclick = () => {
    shownKind = kind;
    for (const each of filters) each.setAttribute("aria-pressed", each === filter);
    draw();
  };
}
search.oninput = draw;
document.querySelector("dialog").onclick = (event) => {
  const box = event.currentTarget.getBoundingClientRect();
  const isOutside = event.x < box.left || event.x > box.right || event.y < box.top || event.y > box.bottom;
  if (event.target === event.currentTarget && isOutside) event.currentTarget.close();
};
document.getElementById("summary").textContent =
  `${counted(data.inputs.length, "input")} among ${counted(data.classes.length, "class")}` +
  `${data.adapted ? ", adapted to unlabelled inputs (transductive)" : ""}. Doubtful is under ${percent(data.doubtfulBelow)}. ` +
  "Choose one to see why.";
draw();
