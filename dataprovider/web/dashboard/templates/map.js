// Loads the backdrop of the Archive page's map, and lets the user drag a box on the map to search
// within it. The map's units are degrees, and y grows southwards.
const map = document.getElementById("map");

function pointOf(event) {
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
  const view = map.viewBox.baseVal;
  const within = (value, low, size) => Math.min(Math.max(value, low), low + size);
  return { x: within(x, view.x, view.width), y: within(y, view.y, view.height) };
}

function drawBox(first) {
  const start = pointOf(first);
  const boxTo = (event) => {
    const end = pointOf(event);
    const [x, y] = [Math.min(start.x, end.x), Math.min(start.y, end.y)];
    return { x, y, width: Math.abs(end.x - start.x), height: Math.abs(end.y - start.y) };
  };
  map.setPointerCapture(first.pointerId);
  map.onpointermove = (event) => {
    for (const side of Object.entries(boxTo(event))) document.getElementById("box").setAttribute(...side);
  };
  map.onlostpointercapture = () => (map.onpointermove = map.onpointerup = null);
  map.onpointerup = (event) => {
    if (Math.hypot(event.clientX - first.clientX, event.clientY - first.clientY) < 5) return;
    const { x, y, width, height } = boxTo(event);
    const [west, east] = width >= 360 ? [-180, 180] : [x, x + width].map((it) => (it > 180 ? it - 360 : it));
    const form = document.getElementById("search");
    form.elements.bbox.value = [west, -y - height, east, -y].map((it) => +it.toFixed(2)).join(",");
    form.requestSubmit();
  };
}

if (map) {
  map.addEventListener("pointerdown", (event) => event.button === 0 && drawBox(event));
  const backdrop = document.getElementById("backdrop");
  if (backdrop.dataset.from) {
    fetch(backdrop.dataset.from).then(async (it) => it.ok && backdrop.setAttribute("d", await it.text()));
  }
}
