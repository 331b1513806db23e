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
}

for (const section of document.querySelectorAll(".function")) {
  const first = section.querySelector(".moved") ?? section.querySelector(".kept");
  if (first) choose(first);
  else section.querySelector(".legend").hidden = true;
}
document.querySelector(".function").open = true;
document.addEventListener("click", (event) => {
  const note = event.target.closest(".notes button");
  if (note) choose(note);
});
