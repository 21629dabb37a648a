// Draws the whole fleet on one canvas: ten thousand markers as elements would not pan.

const EQUATOR = 40075017; // m
const RADIUS_95 = 2.45; // sigmas
const GLIDE_MS = 1000; // between two updates
const MOST_DETAILED = 1500; // in view; more are drawn as dots, and do not glide
const MOST_LABELLED = 40;
const STALE_SECONDS = 30;

const style = getComputedStyle(document.documentElement);
export const colour = (look) => style.getPropertyValue(`--${look}`).trim();
export const age = (vehicle) => vehicle.age + (performance.now() - vehicle.received) / 1000;
export const look = (vehicle) => (age(vehicle) > STALE_SECONDS ? "stale" : vehicle.status);

/** Web Mercator, from 0 to 1. */
export function project(lat, lon) {
  const sine = Math.sin((Math.max(-85, Math.min(85, lat)) * Math.PI) / 180);
  return { x: lon / 360 + 0.5, y: 0.5 - Math.atanh(sine) / (2 * Math.PI) };
}

export class Painter {
  chosen = null;
  #shown = [];
  #frame = 0;

  constructor(map, vehicles) {
    this.map = map;
    this.vehicles = vehicles;
    this.canvas = map.getContainer().appendChild(document.createElement("canvas"));
    map.on("move zoom resize", () => this.request());
  }

  request() {
    this.#frame ||= requestAnimationFrame(() => this.#paint());
  }

  /** The vehicle under a point of the map, if any. */
  hit(point, reach = 20) {
    let nearest = null;
    for (const { vehicle, x, y } of this.#shown) {
      const distance = Math.hypot(x - point.x, y - point.y);
      if (distance < reach) [nearest, reach] = [vehicle, distance];
    }
    return nearest;
  }

  #place(size, world) {
    const corner = this.map.getPixelBounds().min;
    const now = performance.now();
    this.#shown = [];
    let gliding = false;
    for (const vehicle of this.vehicles.values()) {
      const left = this.glide ? Math.max(1 - (now - vehicle.received) / GLIDE_MS, 0) : 0;
      const x = (vehicle.to.x + (vehicle.from.x - vehicle.to.x) * left) * world - corner.x;
      const y = (vehicle.to.y + (vehicle.from.y - vehicle.to.y) * left) * world - corner.y;
      if (x > -30 && y > -30 && x < size.x + 30 && y < size.y + 30) {
        this.#shown.push({ vehicle, x, y, look: look(vehicle) });
        gliding ||= left > 0;
      }
    }
    this.glide = this.#shown.length <= MOST_DETAILED;
    return gliding;
  }

  #paint() {
    this.#frame = 0;
    const size = this.map.getSize();
    const world = 256 * 2 ** this.map.getZoom();
    if (this.#place(size, world)) this.request();
    this.canvas.width = size.x * devicePixelRatio;
    this.canvas.height = size.y * devicePixelRatio;
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.lineJoin = "round";

    for (const each of ["stale", "fused", "gnss_only", "bridging", "diverged"]) {
      pen.fillStyle = colour(each);
      for (const marker of this.#shown.filter((shown) => shown.look === each)) {
        if (this.glide) drawVehicle(pen, marker, world);
        else pen.fillRect(marker.x - 2, marker.y - 2, 4, 4);
      }
    }
    for (const marker of this.#shown) {
      const chosen = marker.vehicle.vehicle_id === this.chosen;
      if (chosen || this.#shown.length <= MOST_LABELLED) drawLabel(pen, marker, chosen);
    }
  }
}

function drawVehicle(pen, { vehicle, x, y }, world) {
  const metre = world / (EQUATOR * Math.cos((vehicle.lat * Math.PI) / 180));
  const radius = RADIUS_95 * vehicle.sigma * metre;
  if (radius > 6) {
    pen.globalAlpha = 0.18;
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.globalAlpha = 1;
  }
  pen.beginPath();
  if (vehicle.heading === null) {
    pen.arc(x, y, 6, 0, 2 * Math.PI);
  } else {
    const angle = (vehicle.heading * Math.PI) / 180;
    const [sine, cosine] = [Math.sin(angle), Math.cos(angle)];
    for (const [right, ahead] of [[0, 11], [7.5, -8], [0, -4], [-7.5, -8]]) {
      pen.lineTo(x + right * cosine + ahead * sine, y + right * sine - ahead * cosine);
    }
    pen.closePath();
  }
  [pen.strokeStyle, pen.lineWidth] = ["white", 3];
  pen.stroke();
  pen.fill();
}

function drawLabel(pen, { vehicle, x, y, look }, chosen) {
  const text = vehicle.vehicle_id.length > 24 ? `${vehicle.vehicle_id.slice(0, 23)}…` : vehicle.vehicle_id;
  pen.font = `${chosen ? "bold " : ""}12px system-ui, sans-serif`;
  [pen.strokeStyle, pen.lineWidth, pen.textAlign] = ["white", 3, "center"];
  pen.fillStyle = colour(look === "stale" ? "faint" : "ink");
  pen.strokeText(text, x, y - 19);
  pen.fillText(text, x, y - 19);
  if (chosen) {
    [pen.strokeStyle, pen.lineWidth] = [colour("ink"), 1.5];
    pen.beginPath();
    pen.arc(x, y, 15, 0, 2 * Math.PI);
    pen.stroke();
  }
}
