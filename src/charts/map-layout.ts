/** The model map's grid in pixels, for drawing it and for finding what is under the pointer. */

import { greatest, max, range, sum } from 'd3';

import type { MapCell, Size } from '../protocol/drawings';
import { gridOf, isExpected, type MapColumn, type MapRow, type MapSection } from './map-grid';
import type { Box } from './surface';

const AXIS_HEIGHT = 20;
const SECTION_TITLE_HEIGHT = 20;
const GROUP_TITLE_HEIGHT = 17;
/** Between groups with no title, and before the columns of a tower. */
const GAP = 6;
const LABEL_CHARACTER = 6;
/** In ordinary rows, however many experts there are. */
const ROUTED_ROW = 1.5;
/** In a map of more than 12. */
const ROW_HEIGHT = 12;
/** What rows of whole experts share, until each is down to one pixel. */
const EXPERTS_HEIGHT = 300;
/** Where an expert would get less, a tile stands for several. */
const SMALLEST_TILE = 3;

export interface Band {
  start: number;
  length: number;
}

/** Without cells, it is a tensor that the checkpoint lacks. */
export interface Tile {
  box: Box;
  cells: MapCell[];
}

export interface SectionLayout {
  /** Each at its baseline. */
  titles: { text: string; y: number; isSection: boolean }[];
  columns: (MapColumn & Band)[];
  rows: (MapRow & Band)[];
  top: number;
  /** Where its axis is. */
  bottom: number;
  hasTopAxis: boolean;
}

/** Positions count from `left`, where the labels end. */
export interface MapLayout extends Size {
  left: number;
  sections: SectionLayout[];
  tiles: Tile[];
}

/** Its height, in ordinary rows. */
function weightOf({ isRouted, expert }: MapRow): number {
  if (!expert) return isRouted ? ROUTED_ROW : 1;
  return Math.min(1, Math.max(1, Math.floor(EXPERTS_HEIGHT / expert.count)) / ROW_HEIGHT);
}

const rowsIn = (grid: MapSection[]): MapRow[] =>
  grid.flatMap(({ groups }) => groups).flatMap(({ rows }) => rows);

/** A map with a row for each of many experts may scroll, and its foot be out of sight. */
const hasTopAxis = ({ groups }: MapSection): boolean => (groups[0]?.rows[0]?.expert?.count ?? 0) > 64;

const topAxisHeight = (section: MapSection): number => (hasTopAxis(section) ? AXIS_HEIGHT : 0);

/** The first group's line also carries the names of towers that are set apart. */
function headroom({ columns, groups }: MapSection, index: number): number {
  const isTitled = groups[index]?.title !== undefined || (index === 0 && columns.some(({ tower }) => tower));
  if (isTitled) return GROUP_TITLE_HEIGHT;
  return index === 0 ? 0 : GAP;
}

const frameHeight = (grid: MapSection[]): number =>
  sum(
    grid,
    (section) =>
      (section.title === undefined ? 0 : SECTION_TITLE_HEIGHT) +
      sum(section.groups, (_, index) => headroom(section, index)) +
      topAxisHeight(section) +
      AXIS_HEIGHT,
  );

/** A map of many rows gets thinner ones. */
export function mapHeight(cells: MapCell[], zoom = 1): number {
  const grid = gridOf(cells);
  const rows = sum(rowsIn(grid), weightOf);
  return frameHeight(grid) + Math.round(rows * (rows > 12 ? ROW_HEIGHT : 16) * zoom);
}

/** On whole pixels, so that neighbours neither overlap nor leave a seam. */
const band = (start: number, length: number): Band => ({
  start: Math.round(start),
  length: Math.round(start + length) - Math.round(start),
});

function columnBands(columns: MapColumn[], width: number): (MapColumn & Band)[] {
  const gaps = columns.map(({ tower }, index) => (tower === columns[index - 1]?.tower ? 0 : GAP));
  const step = Math.max(0, width - sum(gaps)) / columns.length;
  return columns.map((column, index) => ({
    ...column,
    ...band(index * step + sum(gaps.slice(0, index + 1)), step),
  }));
}

export function layOutMap(cells: MapCell[], size: Size): MapLayout {
  const grid = gridOf(cells);
  const left = 10 + LABEL_CHARACTER * (max(rowsIn(grid), ({ label }) => label.length) ?? 0);
  const width = Math.max(1, size.width - left);
  const rowHeight = Math.max(1, (size.height - frameHeight(grid)) / sum(rowsIn(grid), weightOf));
  const tiles: Tile[] = [];
  let y = 0;

  const sections = grid.map((section): SectionLayout => {
    const columns = columnBands(section.columns, width);
    const titles: SectionLayout['titles'] = [];
    const rows: SectionLayout['rows'] = [];
    if (section.title !== undefined) {
      y += SECTION_TITLE_HEIGHT;
      titles.push({ text: section.title, y: y - 5, isSection: true });
    }
    const top = y + headroom(section, 0) + topAxisHeight(section);
    for (const [index, group] of section.groups.entries()) {
      y += headroom(section, index);
      if (group.title !== undefined) titles.push({ text: group.title, y: y - 4, isSection: false });
      if (index === 0) y = top;
      for (const row of group.rows) {
        const down = band(y, rowHeight * weightOf(row));
        y += rowHeight * weightOf(row);
        rows.push({ ...row, ...down });
        for (const { layer, start, length } of columns) {
          const box: Box = [start, down.start, length, down.length];
          const slot = row.slots.get(layer);
          if (slot)
            tiles.push(...(row.isRouted || slot.length > 1 ? mosaic(slot, box) : [{ box, cells: slot }]));
          else if (isExpected(group, layer)) tiles.push({ box, cells: [] });
        }
      }
    }
    const bottom = Math.round(y);
    y += AXIS_HEIGHT;
    return { titles, columns, rows, top, bottom, hasTopAxis: hasTopAxis(section) };
  });
  return { left, width, height: size.height, sections, tiles };
}

/** Experts in reading order, parted from the next layer's and the next row's by more than from each other. */
function mosaic(cells: MapCell[], [left, top, fullWidth, fullHeight]: Box): Tile[] {
  const gap = fullWidth >= 24 ? 3 : fullWidth >= 12 ? 2 : 1;
  const width = fullWidth > SMALLEST_TILE ? fullWidth - gap : fullWidth;
  const height = fullHeight > SMALLEST_TILE ? fullHeight - Math.min(2, gap) : fullHeight;
  const fit = (length: number): number => Math.max(1, Math.floor(length / SMALLEST_TILE));
  const isCrowded = cells.length >= fit(width) * fit(height);
  const lines = isCrowded ? fit(height) : Math.min(fit(height), linesFor(cells.length, { width, height }));
  const count = Math.min(cells.length, lines * fit(width));
  const runs = range(count).map((index) =>
    cells.slice(Math.floor((index * cells.length) / count), Math.floor(((index + 1) * cells.length) / count)),
  );
  return tilesIn(runs, Math.ceil(count / lines), [left, top, width, height]);
}

/** The lines that make tiles about square. A power of two, as counts of experts mostly are. */
export function linesFor(count: number, { width, height }: Size): number {
  const square = Math.sqrt((count * height) / Math.max(1, width));
  return Math.min(count, 2 ** Math.max(0, Math.round(Math.log2(square))));
}

/** Tiles with room for it are parted by a pixel, so that equal experts can still be counted. */
export function tilesIn(runs: MapCell[][], perLine: number, [left, top, width, height]: Box): Tile[] {
  const tileWidth = width / perLine;
  const lines = Math.ceil(runs.length / perLine);
  const tileHeight = height / lines;
  const seam = Math.min(tileWidth, tileHeight) >= 5 ? 1 : 0;
  return runs.map((cells, index) => {
    const across = band(left + (index % perLine) * (tileWidth + seam / perLine), tileWidth + seam / perLine);
    const down = band(
      top + Math.floor(index / perLine) * (tileHeight + seam / lines),
      tileHeight + seam / lines,
    );
    return { cells, box: [across.start, down.start, across.length - seam, down.length - seam] };
  });
}

/** A tile of several experts shows the largest, so that an outlier stays in sight. NaN outranks all, and a gap an unused expert. */
export const shownIn = ({ cells }: Tile): MapCell | undefined =>
  greatest(cells, ({ value = -Number.MAX_VALUE, isUnused }) => {
    if (isUnused) return -Infinity;
    return Number.isNaN(value) ? Infinity : value;
  });

/** A seam counts as the tile before it. */
export const tileAt = (tiles: Tile[], x: number, y: number): Tile | undefined =>
  tiles.findLast(
    ({ box: [left, top, width, height] }) =>
      x >= left && x < left + width + 1 && y >= top && y < top + height + 1,
  );
