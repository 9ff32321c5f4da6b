// What the controls of a slider do. The function goes into the attributes of each control, so the
// output needs no script of its own and no unique identifiers. Comments inside it would go too.
export default function (control) {
  const row = control.parentNode;
  const range = row.querySelector("input");

  function showFrame() {
    const box = control.closest(".toda-slider");
    let chosen = 0;
    for (const each of box.querySelectorAll("input")) {
      chosen = chosen * (Number(each.max) + 1) + Number(each.value);
    }
    box.querySelectorAll(".toda-frame").forEach((frame, index) => {
      frame.style.display = index === chosen ? "" : "none";
    });
    box.parentNode.nextElementSibling?.querySelectorAll(".toda-says").forEach((words, index) => {
      words.hidden = index !== chosen;
    });
    const label = row.querySelectorAll("data")[range.value].value;
    row.querySelector("output").textContent = label;
    range.setAttribute("aria-valuetext", label);
  }

  function pause() {
    clearInterval(control.timer);
    Object.assign(control, { timer: null, textContent: "Play" });
  }

  function play() {
    control.textContent = "Pause";
    range.onpointerdown = pause;
    control.timer = setInterval(() => {
      if (!control.isConnected) return pause();
      range.value = (Number(range.value) + 1) % (Number(range.max) + 1);
      showFrame();
    }, 1000 / control.dataset.fps);
  }

  if (control === range) showFrame();
  else if (control.timer) pause();
  else play();
}
