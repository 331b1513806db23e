// Marks the sets of one remark in its function's graphs.
function choose(note) {
  const section = note.closest(".function");
  for (const other of section.querySelectorAll(".notes button")) {
    other.setAttribute("aria-pressed", other === note);
  }
  for (const set of ["use", "invalidation", "life", "insertion"]) {
    const members = new Set(note.dataset[set].split(" ").filter(Boolean));
    for (const part of section.querySelectorAll("[data-key]")) {
      part.classList.toggle("in-" + set, members.has(part.dataset.key));
    }
  }
  for (const frame of section.querySelectorAll(".graphs figure > div")) {
    const marked = frame.querySelector(".shape.in-use") ?? frame.querySelector(".in-insertion");
    if (marked) centre(marked, frame);
  }
}

function centre(part, frame) {
  const [inner, outer] = [part, frame].map((element) => element.getBoundingClientRect());
  frame.scrollBy(
    (inner.left + inner.right - outer.left - outer.right) / 2,
    (inner.top + inner.bottom - outer.top - outer.bottom) / 2,
  );
}

document.querySelector(".function").open = true;
for (const section of document.querySelectorAll(".function")) {
  const first = section.querySelector(".moved") ?? section.querySelector(".kept");
  if (first) choose(first);
  else section.querySelector(".legend").hidden = true;
}
document.addEventListener("click", (event) => {
  const note = event.target.closest(".notes button");
  if (note) choose(note);
});
