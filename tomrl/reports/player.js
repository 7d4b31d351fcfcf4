// Winds the plots of one episode to the slider's step. Without it they show the whole episode.
(() => {
  const root = document.querySelector(".player");
  const episode = JSON.parse(root.dataset.episode);
  const [button, slider, status] = ["button", "input", ".status"].map(s => root.querySelector(s));
  const last = +slider.max;
  const tracks = [...root.querySelectorAll(".track")].map(group => ({
    points: group.querySelector("polyline").getAttribute("points").split(" "),
    watched: group.classList.contains("agent"),
    set: (part, name, value) => group.querySelector(part).setAttribute(name, value),
  }));
  const dot = point => `M${point}h.01`;
  const stride = Math.ceil(last / 400) || 1;
  const pause = Math.min(Math.max(20000 * stride / (last + 1), 50), 300);
  let timer = null;

  function draw() {
    const step = +slider.value;
    const looks = episode.looks.filter(look => look <= step);
    // A look lasts one step, which is too short to see while playing.
    const recent = looks.length && step - looks[looks.length - 1] <= (timer ? 200 / pause : 0);
    for (const {points, watched, set} of tracks) {
      set("polyline", "points", points.slice(0, step + 1).join(" "));
      const now = dot(points[Math.min(step, points.length - 1)]);
      set(".head", "d", now);
      set(".halo", "d", watched && recent ? now : "");
      set(".looks", "d", watched ? looks.map(look => dot(points[look])).join("") : "");
    }
    const events = episode.events.filter(([at]) => at <= step).map(([, text]) => text);
    const evidence = episode.evidence[Math.min(step, episode.evidence.length - 1)];
    status.textContent = [
      `Step ${step} of ${last}`,
      `${looks.length} look${looks.length === 1 ? "" : "s"}`,
      `evidence ${evidence.toFixed(2)} of ${episode.threshold} nats`,
      ...events,
    ].join(" · ");
  }

  function play(on) {
    clearInterval(timer);
    timer = on ? setInterval(advance, pause) : null;
    button.textContent = on ? "Pause" : "Play";
    draw();
  }

  function advance() {
    slider.value = +slider.value + stride;
    if (+slider.value >= last) play(false);
    else draw();
  }

  button.onclick = () => {
    if (!timer && +slider.value >= last) slider.value = 0;
    play(!timer);
  };
  slider.oninput = () => play(false);
  const still = matchMedia("(prefers-reduced-motion: reduce)").matches;
  slider.value = still ? last : 0;
  play(!still);
})();
