"use strict";
// A box stands for the names in its value, which are percent-encoded bytes with spaces between them.
const boxes = [...document.querySelectorAll("main input")];
const byId = (id) => document.getElementById(id);
const memory = `fpdb-${document.body.dataset.id}`;

// A copy is left only if no ticked name leads to the same file, and the file was sound when it was checked.
function check(section) {
  const own = [...section.querySelectorAll("input")];
  const doomed = new Set(own.filter((box) => box.checked).map((box) => box.dataset.file));
  const left = own.some((box) => !box.checked && box.dataset.file && !doomed.has(box.dataset.file));
  section.classList.toggle("emptied", doomed.size > 0 && !left);
}

const ticked = () => boxes.filter((box) => box.checked);
const names = () => ticked().flatMap((box) => box.value.split(" "));

function update() {
  const bytes = ticked().reduce((sum, box) => sum + Number(box.dataset.bytes), 0);
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 4);
  const amount = `${Number((bytes / 1000 ** power).toPrecision(3))} ${["bytes", "kB", "MB", "GB", "TB"][power]}`;
  byId("total").value = `${names().length.toLocaleString("en")} ticked${bytes ? `, ${amount}` : ""}`;
  byId("problem").textContent = "";
}

function remember() {
  const changed = boxes.flatMap((box, place) => (box.checked === box.defaultChecked ? [] : [place]));
  try {
    localStorage.setItem(memory, JSON.stringify(changed));
  } catch {} // Some browsers give local files no storage. The ticks then last until the page is closed.
}

function recall() {
  try {
    return JSON.parse(localStorage.getItem(memory)) ?? [];
  } catch {
    return [];
  }
}

function set(some, value) {
  for (const box of some) box.checked = value(box);
  new Set(some.map((box) => box.closest("section"))).forEach(check);
  update();
}

function save(ending, file) {
  const emptied = document.querySelector(".emptied");
  const list = names();
  if (emptied) {
    byId("problem").textContent = `Not saved: nothing of group ${emptied.id} would be left. Untick a copy.`;
    byId("show").value = document.querySelector("main").dataset.show = "all";
    emptied.scrollIntoView();
  } else if (list.some((name) => (ending === "%0A" ? /%0[0AD]/ : /%00/).test(name))) {
    byId("problem").textContent = "Not saved: a ticked name holds the character that would separate the names.";
  } else {
    const text = list.map((name) => name + ending).join("");
    const bytes = text.replace(/%(..)/g, (_, hex) => String.fromCharCode(parseInt(hex, 16)));
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([Uint8Array.from(bytes, (each) => each.charCodeAt(0))]));
    link.download = file;
    link.click();
  }
}

document.querySelector("main").addEventListener("change", ({ target }) => {
  set([target], (box) => box.checked);
  remember();
});
byId("reset").addEventListener("click", () => {
  set(boxes.filter((box) => box.checked !== box.defaultChecked), (box) => box.defaultChecked);
  remember();
});
byId("show").addEventListener("change", ({ target }) => (document.querySelector("main").dataset.show = target.value));
byId("lines").addEventListener("click", () => save("%0A", "drop.txt"));
byId("nul").addEventListener("click", () => save("%00", "drop.nul"));
set(recall().map((place) => boxes[place]), (box) => !box.defaultChecked);
