// Draws the map of a search or of one product. The element #map says what to show.
// The world repeats once to each side, so that a view or a box can cross the antimeridian.
const element = document.getElementById("map");
const settings = element.dataset;
const searchForm = document.getElementById("search");
const SMALLEST = 9; // A footprint of fewer pixels than this is shown as a dot.

const map = L.map(element, {
  // Tiles are in Web Mercator, which cannot show the poles.
  crs: settings.tiles ? L.CRS.EPSG3857 : L.CRS.EPSG4326,
  gestureHandling: true,
  attributionControl: Boolean(settings.credit),
  zoomSnap: 0.25,
  minZoom: -1,
  maxZoom: settings.tiles ? 18 : 12,
  // There is room beyond the poles for a popup.
  maxBounds: [[-250, -400], [250, 400]],
});
const getJson = async (address) => {
  const response = await fetch(address, { headers: { Accept: "application/json" } });
  if (!response.ok) throw new Error((await response.json()).messages.join(" "));
  return response.json();
};
const colour = (name) => getComputedStyle(element).getPropertyValue(name);
const shifted = (line, by) => line.map(([latitude, longitude]) => [latitude, longitude + by]);

function tag(name, text, attributes = {}) {
  return Object.assign(document.createElement(name), { textContent: text }, attributes);
}

// The backdrop

async function drawBackdrop() {
  map.createPane("backdrop").style.zIndex = 250;
  const plain = { renderer: L.canvas({ pane: "backdrop" }), interactive: false, weight: 0.6 };
  const draw = (shape, line, style) => {
    for (const by of [-360, 0, 360]) shape(shifted(line, by), { ...plain, ...style }).addTo(map);
  };
  if (settings.tiles) {
    const attribution = tag("span", settings.credit).innerHTML;
    L.tileLayer(settings.tiles, { attribution, referrerPolicy: "origin" }).addTo(map);
  } else {
    for (const { isLand, ring } of await getJson("/catalogue/static/coasts.json")) {
      draw(L.polygon, ring, { stroke: false, fillOpacity: 1, fillColor: colour(isLand ? "--land" : "--sea") });
    }
    const grid = { color: colour("--muted"), opacity: 0.25 };
    for (let x = -180; x < 180; x += 30) draw(L.polyline, [[-90, x], [90, x]], grid);
    for (let y = -90; y <= 90; y += 30) draw(L.polyline, [[y, -180], [y, 180]], grid);
  }
  for (const line of await getJson("/catalogue/outlines")) draw(L.polyline, line, { color: colour("--muted") });
  element.classList.add("has-backdrop");
}

// The footprints

function popupOf({ products, count }) {
  const list = tag("ul", "", { className: "products" });
  for (const [name, urn] of products) {
    list.appendChild(tag("li", "")).append(tag("a", name, { href: settings.products + urn }));
  }
  if (count > products.length) list.append(tag("li", `and ${count - products.length} more`));
  return list;
}

function drawFootprint(feature, by) {
  // A filled footprint of much of the world would hide the others, and take their clicks.
  const style = { className: "footprint", weight: 1.5, fill: feature.properties.area > 0 && feature.properties.area < 10000 };
  const asADot = (point) => L.circleMarker(point, { className: "footprint dot", radius: 5 });
  const coordsToLatLng = ([longitude, latitude]) => L.latLng(latitude, longitude + by);
  const shape = L.geoJSON(feature.geometry, { style: (it) => (/Point/.test(it.geometry.type) ? {} : style), coordsToLatLng, pointToLayer: (_, point) => asADot(point) });
  const bounds = shape.getBounds();
  const dot = asADot(bounds.getCenter());
  const chooseOne = () => {
    const size = map.project(bounds.getNorthEast()).distanceTo(map.project(bounds.getSouthWest()));
    const [shown, hidden] = size < SMALLEST ? [dot, shape] : [shape, dot];
    hidden.remove();
    shown.addTo(map);
  };
  if (settings.products) for (const it of [shape, dot]) it.bindPopup(() => popupOf(feature.properties));
  map.on("zoomend", chooseOne);
  chooseOne();
  return bounds;
}

function drawFootprints(features) {
  for (const feature of features) {
    const bounds = drawFootprint(feature, 0);
    if (bounds.getWest() < 0) drawFootprint(feature, 360);
    if (bounds.getEast() > 0) drawFootprint(feature, -360);
  }
}

async function drawMatches() {
  const status = document.getElementById("map-status");
  try {
    const { features, count, isCut } = await getJson(settings.footprints);
    if (!settings.box && features.length) show(L.geoJSON(features).getBounds(), 3);
    drawFootprints(features);
    const number = count.toLocaleString("en");
    status.textContent = isCut ? `The map shows the first ${number} that have a place.` : `The map shows all that have a place: ${number}.`;
  } catch (error) {
    status.textContent = `The map shows no footprints. ${error.message}`;
  }
}

// The box of a search

function boundsOf([west, south, east, north]) {
  return L.latLngBounds([south, west], [north, east < west ? east + 360 : east]);
}

function show(bounds, maxZoom) {
  map.fitBounds(bounds, { maxZoom, padding: [6, 6], animate: false });
}

function searchIn(bounds) {
  const wrapped = (x) => (Math.abs(x) <= 180 ? x : ((x + 540) % 360) - 180);
  const clamped = (y) => Math.min(Math.max(y, -90), 90);
  const isAllRound = bounds.getEast() - bounds.getWest() >= 360;
  const [west, east] = isAllRound ? [-180, 180] : [bounds.getWest(), bounds.getEast()].map(wrapped);
  const sides = [west, clamped(bounds.getSouth()), east, clamped(bounds.getNorth())];
  searchForm.elements.bbox.value = sides.map((it) => +it.toFixed(map.getZoom() > 5 ? 4 : 2)).join(",");
  searchForm.requestSubmit();
}

// While a box is being drawn, a sheet over the map takes the pointer, so that the map stays still.
function offerToDraw(button) {
  const sheet = document.getElementById("sheet");
  const toggle = (isOn) => {
    sheet.hidden = !isOn;
    button.setAttribute("aria-pressed", isOn);
  };
  button.onclick = () => toggle(sheet.hidden);
  document.addEventListener("keydown", (event) => event.key === "Escape" && toggle(false));
  sheet.onpointerdown = (first) => {
    const boundsTo = (event) => L.latLngBounds([first, event].map((it) => map.mouseEventToLatLng(it)));
    const box = L.rectangle(boundsTo(first), { className: "box", interactive: false }).addTo(map);
    sheet.setPointerCapture(first.pointerId);
    sheet.onpointermove = (event) => box.setBounds(boundsTo(event));
    sheet.onpointerup = (event) => {
      sheet.onpointermove = sheet.onpointerup = null;
      box.remove();
      if (Math.hypot(event.clientX - first.clientX, event.clientY - first.clientY) < 5) return;
      toggle(false);
      searchIn(boundsTo(event));
    };
  };
}

const given = settings.box && boundsOf(JSON.parse(settings.box));
show(given ? given.pad(0.4) : [[-90, -180], [90, 180]], searchForm ? 12 : 5);
drawBackdrop().catch(() => {});
if (searchForm) {
  if (given) L.rectangle(given, { className: "box", interactive: false }).addTo(map);
  offerToDraw(document.getElementById("draw"));
  document.getElementById("search-view").onclick = () => searchIn(map.getBounds());
  if (settings.footprints) drawMatches();
} else {
  drawFootprints(JSON.parse(settings.features));
}
