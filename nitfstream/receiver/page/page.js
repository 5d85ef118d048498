// The monitor's page. A sender's text reaches the document only through `textContent`.
// Nothing is asked for while the page is hidden, and a picture only while its card is in view.

const POLL_MS = 500;
const TIMEOUT_MS = 10_000;

// For each state of an upload: its label, its tone, and what stands in for a missing picture.
const STATES = {
  receiving: ["Receiving", "busy", "Waiting for the first rows"],
  waiting: ["Waiting for sender", "warn", "Waiting for the first rows"],
  processing: ["Finishing", "busy", "No picture"],
  complete: ["Complete", "good", "No picture"],
  duplicate: ["Duplicate", "good", "No picture"],
  partial: ["Partial", "warn", "No picture"],
  rejected: ["Refused", "bad", "Nothing was kept"],
};

const byId = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));
const get = (url) => fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function size(bytes) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  let power = 0;
  for (; bytes >= 999.5 && power < units.length - 1; power++) bytes /= 1000;
  return `${bytes.toFixed(power && bytes < 99.95 ? 1 : 0)} ${units[power]}`;
}

// Setting a text that has not changed would undo the reader's selection.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
  element.hidden = !text;
}

const cards = new Map();
const visibility = new IntersectionObserver((changes) => {
  for (const { target, isIntersecting } of changes) {
    const card = cards.get(target.dataset.id);
    if (card) card.isInView = isIntersecting;
  }
});

class Card {
  isInView = false;
  #picture = null;
  #drawn = null;
  #isDrawing = false;

  constructor(id) {
    this.element = byId("card").content.firstElementChild.cloneNode(true);
    this.element.dataset.id = id;
    visibility.observe(this.element);
  }

  #part(selector) {
    return this.element.querySelector(selector);
  }

  show(upload) {
    const [label, tone, caption] = STATES[upload.state];
    const total = upload.is_open && upload.length ? ` of ${size(upload.length)}` : "";
    this.upload = upload;
    this.element.dataset.tone = tone;
    setText(this.#part(".name"), upload.name || upload.id);
    setText(this.#part(".state"), label);
    setText(this.#part(".client"), upload.client ?? "Unknown sender");
    setText(this.#part("time"), new Date(1000 * upload.time).toLocaleTimeString());
    setText(this.#part(".bytes"), size(upload.bytes) + total);
    setText(this.#part(".rate"), upload.rate >= 1 ? `${size(upload.rate)}/s` : "");
    setText(this.#part(".error"), upload.error ?? "");
    if (upload.state === "rejected") this.#setPicture(null);
    this.#showBanners();
    setText(this.#part("figcaption"), this.#part("img").hidden ? caption : "");

    const progress = this.#part("progress");
    progress.hidden = !upload.is_open;
    if (upload.length) progress.value = upload.bytes / upload.length;
    this.#showFindings(upload.findings, upload.finding_count);
  }

  #showBanners() {
    const { marking, colour } = this.#picture ?? this.upload;
    this.element.style.setProperty("--banner", colour);
    for (const banner of this.element.querySelectorAll(".banner")) {
      setText(banner, marking ?? "NO MARKING READ");
    }
  }

  #showFindings(findings, count) {
    const list = this.#part("ul");
    this.#part("details").hidden = !count;
    setText(this.#part("summary"), counted(count, "finding"));
    for (const finding of findings.slice(list.children.length)) {
      list.appendChild(document.createElement("li")).textContent = finding;
    }
  }

  // The picture is asked for again until the server says that it has drawn all that has arrived.
  async draw() {
    const { id, bytes, state } = this.upload;
    const wanted = `${state} ${bytes}`;
    if (!this.isInView || this.#isDrawing || this.#drawn === wanted || state === "rejected") return;
    this.#isDrawing = true;
    try {
      const reply = await get(`pictures/${encodeURIComponent(id)}`);
      const blob = await reply.blob();
      if (reply.status === 200 && this.upload.state !== "rejected") {
        const marking = reply.headers.get("Nitfstream-Marking");
        this.#setPicture({ blob, marking, colour: reply.headers.get("Nitfstream-Colour") });
        this.#showBanners();
      }
      if (reply.ok && !reply.headers.has("Nitfstream-Behind")) this.#drawn = wanted;
    } catch {
      // The next poll reports a receiver that is gone, and tries again.
    } finally {
      this.#isDrawing = false;
    }
  }

  #setPicture(picture) {
    const image = this.#part("img");
    URL.revokeObjectURL(image.src);
    this.#picture = picture;
    image.hidden = !picture;
    if (picture) {
      image.src = URL.createObjectURL(picture.blob);
      this.#part("figcaption").hidden = true;
    } else {
      image.removeAttribute("src");
    }
  }

  remove() {
    this.#setPicture(null);
    visibility.unobserve(this.element);
    this.element.remove();
  }
}

function showSection(section, uploads, count) {
  const list = section.querySelector(".cards");
  const more = count > uploads.length ? `${uploads.length} of ${count.toLocaleString("en")}` : "";
  section.hidden = !uploads.length;
  setText(section.querySelector("small"), more);
  uploads.forEach((upload, at) => {
    if (!cards.has(upload.id)) cards.set(upload.id, new Card(upload.id));
    const card = cards.get(upload.id);
    card.show(upload);
    if (list.children[at] !== card.element) list.insertBefore(card.element, list.children[at] ?? null);
    card.draw();
  });
}

function showHealth(text, tone) {
  setText(byId("health"), text);
  byId("health").dataset.tone = tone;
}

function show(status) {
  const listed = new Set([...status.arriving, ...status.arrived].map((upload) => upload.id));
  for (const [id, card] of cards) {
    if (!listed.has(id)) {
      card.remove();
      cards.delete(id);
    }
  }
  showSection(byId("arrived"), status.arrived, 0);
  showSection(byId("arriving"), status.arriving, status.arriving_count);
  showHealth(status.problem ? `Not ready: ${status.problem}` : "Ready", status.problem ? "warn" : "good");
  byId("empty").hidden = listed.size > 0;
  setText(byId("hint"), `nitfstream sample -o ${status.address}`);
  setText(byId("arriving-count"), status.arriving_count.toLocaleString("en"));
  setText(byId("rate"), `${size(status.rate)}/s`);
  setText(byId("stored"), status.stored.toLocaleString("en"));
  setText(byId("refused"), status.refused.toLocaleString("en"));
  setText(byId("free"), size(status.free));
}

for (; ; await sleep(POLL_MS)) {
  if (document.hidden) continue;
  const status = await get("status").then((reply) => reply.json()).catch(() => null);
  document.querySelector("main").classList.toggle("stale", !status);
  if (status) show(status);
  else showHealth("The receiver does not answer", "bad");
}
