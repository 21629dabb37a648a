// Keeping a dense fleet readable: which markers merge, and where a label has room.

const CELL = 48; // px; a count's circle stays inside its cell, so no two overlap
const LEAST_MERGED = 4;
const MARKER_RADIUS = 12;
const LABEL_HEIGHT = 14;

const radiusOf = (count) => 9 + 2.5 * String(count).length;

/** The markers that stay, and a count for each crowded cell. Cells are fixed to the world. */
export function merge(markers, corner, keeps) {
  const cells = new Map();
  const single = [];
  for (const marker of markers) {
    const key = Math.floor((marker.x + corner.x) / CELL) * 2 ** 26 + Math.floor((marker.y + corner.y) / CELL);
    if (keeps(marker)) single.push(marker);
    else if (cells.has(key)) cells.get(key).push(marker);
    else cells.set(key, [marker]);
  }
  const crowds = [];
  for (const members of cells.values()) {
    if (members.length < LEAST_MERGED) {
      single.push(...members);
      continue;
    }
    const radius = radiusOf(members.length);
    const [x, y] = ["x", "y"].map((axis) => {
      const start = Math.floor((members[0][axis] + corner[axis]) / CELL) * CELL - corner[axis];
      const mean = members.reduce((sum, each) => sum + each[axis], 0) / members.length;
      return Math.min(Math.max(mean, start + radius + 1), start + CELL - radius - 1);
    });
    crowds.push({ x, y, radius, members });
  }
  return { single, crowds };
}

const overlap = (a, b) => Math.abs(a.x - b.x) < a.across + b.across && Math.abs(a.y - b.y) < a.up + b.up;

/** For each of the wanted, in turn, the first side on which its label covers nothing. */
export function placeLabels(wanted, markers, size) {
  const taken = markers.map(({ x, y, radius = MARKER_RADIUS }) => ({ x, y, across: radius, up: radius }));
  const placed = [];
  for (const label of wanted) {
    const [across, up] = [label.width / 2 + 2, LABEL_HEIGHT / 2 + 1];
    const gap = (label.radius ?? MARKER_RADIUS) + 0.5;
    const sides = [[0, -gap - up], [0, gap + up], [gap + across, 0], [-gap - across, 0]];
    const box = sides
      .map(([right, down]) => ({ x: label.x + right, y: label.y + down, across, up }))
      .filter(({ x, y }) => x >= across && y >= up && x <= size.x - across && y <= size.y - up)
      .find((each) => !taken.some((other) => overlap(each, other)));
    if (box) {
      taken.push(box);
      placed.push({ ...label, x: box.x, y: box.y });
    }
  }
  return placed;
}
