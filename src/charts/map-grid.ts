/** Which section, row and column of the model map each tensor belongs to. Nothing here knows of pixels. */

import { group, groups, least, max, min, sort } from 'd3';

import type { MapCell } from '../protocol/drawings';
import type { Place } from '../protocol/inspection';
import { plural } from '../protocol/wording';

export interface MapColumn {
  layer: number;
  /** Set for a tower that is drawn beside the section's own layers. */
  tower?: string;
}

export interface MapRow {
  label: string;
  isRouted: boolean;
  /** Set if the row is one whole expert, out of so many. */
  expert?: { number: number; count: number };
  /** By layer: one tensor, or the same projection of every routed expert, in their order. */
  slots: Map<number, MapCell[]>;
}

/** The rows of one mixer. */
export interface MapGroup {
  title?: string;
  rows: MapRow[];
}

/** What shares a layer axis. */
export interface MapSection {
  title?: string;
  columns: MapColumn[];
  groups: MapGroup[];
}

const SHARED = 'Shared expert';

/** Without the "expert 3" or "shared" that a group's title says. */
export const projectionOf = ({ projection }: Place): string =>
  projection.replace(/^(?:expert \d+|shared) /, '');

const firstOrder = (cells: MapCell[]): number | undefined => min(cells, ({ place }) => place.order);

/** A page asks many times for each drawing, and there may be 69,000 cells. */
const grids = new WeakMap<MapCell[], MapSection[]>();

export function gridOf(cells: MapCell[]): MapSection[] {
  const grid = grids.get(cells) ?? sectionsOf(cells);
  grids.set(cells, grid);
  return grid;
}

/** A tower that goes on counting where the decoder ends, as a draft layer does, shares the decoder's section. */
function sectionsOf(cells: MapCell[]): MapSection[] {
  const towers = group(cells, ({ place }) => place.tower);
  const lastLayer = max(towers.get(undefined) ?? [], ({ place }) => place.layer) ?? Infinity;
  const sections = groups(towers, ([tower, own]) =>
    own.every(({ place }) => place.layer > lastLayer) ? undefined : tower,
  ).map(([title, parts]) => ({ title, own: parts.flatMap(([, own]) => own) }));
  return sort(sections, ({ title, own }) => (title === undefined ? -1 : firstOrder(own))).map(
    ({ title, own }) => ({ title, columns: columnsOf(own, title), groups: groupsOf(own, title) }),
  );
}

function columnsOf(cells: MapCell[], section?: string): MapColumn[] {
  const towers = new Map<number, string | undefined>();
  for (const { place } of cells) towers.set(place.layer, place.tower);
  return sort(towers, ([layer]) => layer).map(([layer, tower]) => ({
    layer,
    tower: tower === section ? undefined : tower,
  }));
}

function groupsOf(cells: MapCell[], section?: string): MapGroup[] {
  const routed = cells.filter(({ place }) => place.expert !== undefined);
  const mixtures = new Set(routed.map(({ place }) => place.mixer));
  const experts = plural(new Set(routed.map(({ place }) => place.expert)).size, 'routed expert');
  if (cells[0]?.isWholeExpert) return [{ title: experts, rows: rowForEachExpert(cells) }];
  const titleOf = ({ place: { mixer, expert, projection, tower } }: MapCell): string | undefined => {
    if (expert !== undefined) return experts;
    if (mixer ? mixtures.has(mixer) : projection.startsWith('shared ')) return SHARED;
    return mixer ?? (tower === section ? undefined : tower);
  };
  return inRunningOrder(cells, titleOf).map(([title, own]) => ({
    title,
    rows: inRunningOrder(own, ({ place }) => projectionOf(place)).map(([label, row]) => ({
      label,
      isRouted: title === experts,
      slots: group(
        row.sort((a, b) => (a.place.expert ?? 0) - (b.place.expert ?? 0)),
        ({ place }) => place.layer,
      ),
    })),
  }));
}

function rowForEachExpert(cells: MapCell[]): MapRow[] {
  const byExpert = sort(
    groups(cells, ({ place }) => place.expert ?? 0),
    ([number]) => number,
  );
  return byExpert.map(([number, own]) => ({
    label: `expert ${number}`,
    isRouted: false,
    expert: { number, count: byExpert.length },
    slots: group(own, ({ place }) => place.layer),
  }));
}

const inRunningOrder = <Key>(cells: MapCell[], keyOf: (cell: MapCell) => Key): [Key, MapCell[]][] =>
  sort(groups(cells, keyOf), ([, own]) => firstOrder(own));

/** Whether a tensor that is not there ought to be: its layer has the rest of the mixer. */
export const isExpected = ({ title, rows }: MapGroup, layer: number): boolean =>
  title !== undefined && rows.some(({ slots }) => slots.has(layer));

/** Whether anything is drawn as "No data". A layer that has no such mixer is no gap. */
export const hasGaps = (cells: MapCell[]): boolean =>
  cells.some(({ value, isUnused }) => value === undefined && !isUnused) ||
  gridOf(cells).some(({ columns, groups }) =>
    groups.some((own) =>
      columns.some(({ layer }) => isExpected(own, layer) && own.rows.some(({ slots }) => !slots.has(layer))),
    ),
  );

const rowsOf = ({ groups }: MapSection): MapRow[] => groups.flatMap(({ rows }) => rows);

function locate(
  cells: MapCell[],
  name?: string,
): { section: MapSection; row: MapRow; place: Place } | undefined {
  const cell = cells.find((own) => own.name === name);
  if (!cell) return undefined;
  const { place } = cell;
  for (const section of gridOf(cells)) {
    const row = rowsOf(section).find(({ slots }) => slots.get(place.layer)?.includes(cell));
    if (row) return { section, row, place };
  }
  return undefined;
}

export type Step = [across: number, down: number];

/** Where an arrow key leads: over what is empty, and to the same expert. With no start, to the first tensor. */
export function neighbour(
  cells: MapCell[],
  name: string | undefined,
  [across, down]: Step,
): MapCell | undefined {
  const grid = gridOf(cells);
  const start = locate(cells, name);
  if (!start) return nearestSlot(grid.flatMap(rowsOf)[0], 0)?.[0];

  const { layer, expert } = start.place;
  const beyond = <Item>(items: Item[], index: number, step: number): Item[] =>
    step > 0 ? items.slice(index + 1) : items.slice(0, index).reverse();
  const sameExpert = (slot?: MapCell[]): MapCell | undefined =>
    slot?.find(({ place }) => place.expert === expert) ?? slot?.[0];
  if (across !== 0) {
    const layers = sort(start.row.slots.keys());
    const [next] = beyond(layers, layers.indexOf(layer), across);
    return next === undefined ? undefined : sameExpert(start.row.slots.get(next));
  }
  const rows = rowsOf(start.section);
  const inColumn = beyond(rows, rows.indexOf(start.row), down).find(({ slots }) => slots.has(layer));
  if (inColumn) return sameExpert(inColumn.slots.get(layer));
  const [section] = beyond(grid, grid.indexOf(start.section), down);
  return sameExpert(nearestSlot(section && rowsOf(section).at(down > 0 ? 0 : -1), layer));
}

const nearestSlot = (row: MapRow | undefined, layer: number): MapCell[] | undefined =>
  least(row?.slots ?? [], ([own]) => Math.abs(own - layer))?.[1];

/** In a map of whole experts: those of the layer nearest to a place. */
export function wholeExpertsNear(cells: MapCell[], place?: Place): MapCell[] | undefined {
  const [section] = gridOf(cells);
  const column = least(section?.columns ?? [], ({ layer }) => Math.abs(layer - (place?.layer ?? 0)));
  return section && column && rowsOf(section).flatMap(({ slots }) => slots.get(column.layer) ?? []);
}

/** The routed experts that a tensor is one of, or failing that those nearest to it. */
export function expertsNear(cells: MapCell[], name?: string): MapCell[] | undefined {
  const start = locate(cells, name);
  const rows = [...(start ? [start.row, ...rowsOf(start.section)] : []), ...gridOf(cells).flatMap(rowsOf)];
  return nearestSlot(
    rows.find(({ isRouted }) => isRouted),
    start?.place.layer ?? 0,
  );
}
