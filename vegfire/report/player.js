// Plays the frames that frames.py packs into the page. Stored text only ever reaches textContent and attributes.
"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const { paths, palettes } = JSON.parse(byId("frames").textContent);
  const [choice, slider, button, rescale] = ["choice", "time", "play", "rescale"].map(byId);
  const INK = "#1c2328", LINE = "#0072b2", FAINT = "#9aa3aa", SECONDS = 6;
  let path, panels, timer = null;

  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const shown = (value, digits) => String(Number(value.toPrecision(digits))).replace("-", "\u2212");
  const colours = Object.fromEntries(Object.entries(palettes).map(([name, text]) => [name, bytes(text)]));

  function ticks(low, high, most) {
    const least = (high - low) / most, unit = 10 ** Math.floor(Math.log10(least));
    const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= least), first = Math.ceil(low / step - 1e-9);
    return Array.from({ length: most + 1 }, (_, k) => (first + k) * step).filter((x) => x <= high + 1e-9 * step);
  }

  // The values of one frame, with NaN off the land.
  function frame({ field, data }, k) {
    const count = path.shape.reduce((a, b) => a * b), [low, high] = field.ranges[k];
    return Float64Array.from({ length: count }, (_, i) => {
      const at = k * count + i, level = path.levels > 255 ? data[2 * at] + 256 * data[2 * at + 1] : data[at];
      return level > path.levels ? NaN : low + ((high - low) * level) / path.levels;
    });
  }

  function pen(canvas, height) {
    const ratio = window.devicePixelRatio || 1;
    canvas.width = Math.round(canvas.clientWidth * ratio);
    canvas.height = Math.round(height * ratio);
    const context = canvas.getContext("2d");
    context.scale(ratio, ratio);
    return Object.assign(context, { font: "12px system-ui, sans-serif", fillStyle: INK, strokeStyle: INK });
  }

  function write(context, text, x, y, textAlign) {
    Object.assign(context, { textAlign, textBaseline: "middle" }).fillText(text, x, y);
  }

  function sideTicks(context, box, [low, high], x, direction) {
    for (const tick of ticks(low, high, box.height > 90 ? 6 : 3)) {
      const y = box.top + (box.height * (high - tick)) / (high - low);
      context.fillRect(x, y - 0.5, 4 * direction, 1);
      write(context, shown(tick, 8), x + 6 * direction, y, direction < 0 ? "right" : "left");
    }
  }

  function axes(context, box, upright) {
    const [low, high] = path.extent, bottom = box.top + box.height;
    context.strokeRect(box.left, box.top, box.width, box.height);
    for (const tick of ticks(low, high, box.width > 150 ? 6 : 2)) {
      const x = box.left + (box.width * (tick - low)) / (high - low);
      context.fillRect(x - 0.5, bottom, 1, 4);
      write(context, shown(tick, 8), x, bottom + 13, "center");
    }
    write(context, path.labels[0], box.left + box.width / 2, bottom + 27, "center");
    sideTicks(context, box, upright, box.left, -1);
  }

  function drawCurves(panel, k, [low, high]) {
    const context = pen(panel.canvas, 210), pad = 0.06 * (high - low);
    const box = { left: 56.5, top: 6.5, width: panel.canvas.clientWidth - 70, height: 168 };
    axes(context, box, [low - pad, high + pad]);
    context.rect(box.left, box.top, box.width, box.height);
    context.clip();
    const curves = [[0, FAINT, 1, [2, 3]], [path.times.length - 1, FAINT, 1, [7, 4]], [k, LINE, 2, []]];
    for (const [when, strokeStyle, lineWidth, dashes] of curves) {
      Object.assign(context, { strokeStyle, lineWidth }).setLineDash(dashes);
      context.beginPath();
      frame(panel, when).forEach((value, i, all) => {
        const down = (high + pad - value) / (high - low + 2 * pad);
        context.lineTo(box.left + (box.width * i) / (all.length - 1), box.top + box.height * down);
      });
      context.stroke();
    }
  }

  // A canvas of these shares of the palette, given row by row from the bottom.
  function picture(shares, width, height, palette) {
    const image = new ImageData(width, height);
    shares.forEach((share, i) => {
      if (Number.isNaN(share)) return;
      const from = 4 * Math.round(254 * Math.min(Math.max(share, 0), 1));
      const to = 4 * ((height - 1 - Math.floor(i / width)) * width + (i % width));
      for (let part = 0; part < 4; part++) image.data[to + part] = palette[from + part];
    });
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    canvas.getContext("2d").putImageData(image, 0, 0);
    return canvas;
  }

  function drawMap(panel, k, [low, high]) {
    const [west, east, south, north] = path.extent, aspect = (north - south) / (east - west);
    const room = panel.canvas.clientWidth - 130, width = Math.min(room, 260 / aspect), height = width * aspect;
    const box = { left: 56.5 + Math.floor((room - width) / 2), top: 8.5, width, height };
    const bar = { left: box.left + width + 8, top: box.top, height: Math.max(height, 60) };
    const context = pen(panel.canvas, bar.height + 44), palette = colours[panel.field.colours];
    const shares = frame(panel, k).map((value) => (value - low) / (high - low));
    const ramp = Array.from({ length: 255 }, (_, i) => i / 254);
    context.imageSmoothingQuality = "high";
    context.drawImage(picture(shares, ...path.shape, palette), box.left, box.top, width, height);
    context.drawImage(picture(ramp, 1, 255, palette), bar.left, bar.top, 10, bar.height);
    axes(context, box, [south, north]);
    context.save();
    context.translate(box.left - 49, box.top + height / 2);
    context.rotate(-Math.PI / 2);
    write(context, path.labels[1], 0, 0, "center");
    context.restore();
    sideTicks(context, bar, [low, high], bar.left + 10, 1);
  }

  function draw() {
    const k = slider.valueAsNumber, t = path.times[k];
    const now = path.dates ? path.dates[k] : `t = ${shown(t, t < 1000 ? 3 : 5)}`;
    byId("now").textContent = now;
    slider.setAttribute("aria-valuetext", now);
    for (const panel of panels) {
      const { field, canvas, caption } = panel;
      caption.textContent = `${field.label}, mean ${shown(field.means[k], 4)}`;
      canvas.setAttribute("aria-label", `${field.label} at ${now}`);
      (path.shape.length === 1 ? drawCurves : drawMap)(panel, k, rescale.checked ? field.ranges[k] : field.range);
    }
  }

  function pause() {
    clearInterval(timer);
    timer = null;
    button.textContent = "Play";
  }

  function play() {
    if (slider.value === slider.max) slider.value = 0;
    button.textContent = "Pause";
    draw();
    timer = setInterval(() => {
      slider.stepUp();
      draw();
      if (slider.value === slider.max) pause();
    }, (1000 * SECONDS) / path.times.length);
  }

  function choose() {
    pause();
    path = paths[choice.selectedIndex];
    byId("panels").replaceChildren();
    panels = path.fields.map((field) => {
      const [figure, caption, canvas] = ["figure", "figcaption", "canvas"].map((tag) => document.createElement(tag));
      canvas.setAttribute("role", "img");
      figure.append(caption, canvas);
      byId("panels").append(figure);
      return { field, canvas, caption, data: bytes(field.data) };
    });
    Object.assign(slider, { max: path.times.length - 1, value: 0 });
    for (const id of ["clock", "scaling", "hint"]) byId(id).hidden = path.times.length < 2;
    byId("hint").textContent = "The slider takes small steps where the path moves fast, and ends at the horizon."
      + (path.shape.length === 1 ? " Dotted: the start. Dashed: the end." : "");
    draw();
  }

  choice.append(...paths.map(({ title }) => new Option(title)));
  choice.addEventListener("change", choose);
  slider.addEventListener("input", () => { pause(); draw(); });
  button.addEventListener("click", () => (timer === null ? play() : pause()));
  rescale.addEventListener("change", draw);
  window.addEventListener("resize", draw);
  byId("player").hidden = false;
  choose();
})();
