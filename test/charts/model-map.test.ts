import fc from 'fast-check';
import { expect, test } from 'vitest';

import { BITS, describeFigure, PEAK, TOTAL, USAGE, withFigures, withUsage } from '../../src/charts/figures';
import { firstToShow } from '../../src/charts/first';
import { expertsNear, gridOf, hasGaps, neighbour, wholeExpertsNear } from '../../src/charts/map-grid';
import { layOutMap, mapHeight, shownIn, tileAt } from '../../src/charts/map-layout';
import { modelMapOf } from '../../src/charts/model-map';
import { inspect } from '../../src/engine/inspect';
import { openModel } from '../../src/loading/open';
import { fixture } from '../support/files.mjs';

const STEPS = { left: [-1, 0], right: [1, 0], up: [0, -1], down: [0, 1] };
const count = (length) => Array.from({ length }, (_, index) => index);

/** Attention in every fourth layer and a recurrence in the others, a draft layer, and a tower. */
function hybrid({ layers = 8, experts = 4 } = {}) {
  const cell = (layer, projection, order, rest) => ({
    name: `${rest.tower ?? 'decoder'} ${layer} ${projection}`,
    value: 1,
    place: { layer, projection, order, ...rest },
  });
  const layerOf = (layer, tower) => [
    tower || layer % 4 === 3
      ? cell(layer, 'q', 1, { mixer: 'Attention', tower })
      : cell(layer, 'in', 0, { mixer: 'Recurrence', tower }),
    cell(layer, 'shared up', 2, { mixer: 'Experts', tower }),
    ...count(experts).flatMap((expert) => [
      cell(layer, `expert ${expert} up`, 3 + 2 * expert, { mixer: 'Experts', expert, tower }),
      cell(layer, `expert ${expert} down`, 4 + 2 * expert, { mixer: 'Experts', expert, tower }),
    ]),
  ];
  return [
    ...count(3).map((layer) => cell(layer, 'q', 0, { tower: 'Ears' })),
    ...count(layers).flatMap((layer) => layerOf(layer)),
    ...layerOf(layers, 'Guess'),
  ].reverse();
}

const outline = (cells) =>
  gridOf(cells).map(({ title, columns, groups }) => ({
    title,
    columns: columns.map(({ layer, tower }) => tower ?? layer).join(' '),
    groups: groups.map(({ title, rows }) => `${title ?? ''}: ${rows.map(({ label }) => label).join(' ')}`),
  }));

const layOut = (cells, width = 500) => layOutMap(cells, { width, height: mapHeight(cells) });

test('rows go under their mixer, a tower has its own layers, and one that counts on is a column', () => {
  expect(outline(hybrid({ layers: 4 }))).toEqual([
    {
      title: undefined,
      columns: '0 1 2 3 Guess',
      groups: ['Recurrence: in', 'Attention: q', 'Shared expert: up', '4 routed experts: up down'],
    },
    { title: 'Ears', columns: '0 1 2', groups: [': q'] },
  ]);
});

test('two mixers with a projection of one name get a row each, in a model that is all towers', () => {
  const cells = ['Decoder', 'Encoder'].flatMap((tower, index) =>
    ['Self', 'Cross'].slice(0, 2 - index).map((mixer, order) => ({
      name: tower + mixer,
      place: { layer: 0, projection: 'q', order: order + 1 - index, mixer, tower },
    })),
  );
  expect(outline(cells)).toEqual([
    { title: 'Encoder', columns: '0', groups: ['Self: q'] },
    { title: 'Decoder', columns: '0', groups: ['Self: q', 'Cross: q'] },
  ]);
});

test('a layer without a mixer is empty, but a lost tensor or value is a gap', () => {
  const cells = hybrid();
  expect(hasGaps(cells)).toBe(false);
  expect(layOut(cells).tiles.filter((tile) => tile.cells.length === 0)).toEqual([]);

  const lacking = cells.filter(({ name }) => !/^decoder 2 expert \d down/.test(name));
  expect(hasGaps(lacking)).toBe(true);
  expect(layOut(lacking).tiles.filter((tile) => tile.cells.length === 0)).toHaveLength(1);
  expect(hasGaps([{ ...cells[0], value: undefined }, ...cells.slice(1)])).toBe(true);
});

test('more experts take no more height, and one outlier among them stays in sight', () => {
  const cells = hybrid({ layers: 40, experts: 256 });
  expect(mapHeight(cells)).toBe(mapHeight(hybrid({ experts: 2 })));
  const outlier = Object.assign(
    cells.find(({ name }) => name === 'decoder 17 expert 201 down'),
    { value: 9 },
  );
  const { tiles } = layOut(cells);
  expect(tiles.length).toBeLessThan(cells.length / 5);
  expect(tiles.map(shownIn)).toContain(outlier);
  expect(expertsNear(cells, outlier.name).map(({ name }) => name)).toEqual(
    count(256).map((expert) => `decoder 17 expert ${expert} down`),
  );
});

test('every tensor is in one tile, which lies inside the map and is what the pointer finds there', () => {
  const model = fc.record({ layers: fc.integer({ min: 1, max: 12 }), experts: fc.nat(40) });
  const property = fc.property(model, fc.integer({ min: 200, max: 900 }), (sizes, room) => {
    const cells = hybrid(sizes);
    const { tiles, width, height } = layOut(cells, room);
    const names = (own) => own.map(({ name }) => name).sort();
    expect(names(tiles.flatMap((tile) => tile.cells))).toEqual(names(cells));
    const astray = tiles.filter((tile) => {
      const [left, top, across, down] = tile.box;
      const isInside = left >= 0 && top >= 0 && left + across <= width && top + down <= height;
      return !isInside || across < 1 || down < 1 || tileAt(tiles, left + across / 2, top + down / 2) !== tile;
    });
    expect(astray).toEqual([]);
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});

test.each([
  ['decoder 2 in', 'right', 'decoder 4 in'],
  ['decoder 2 in', 'down', 'decoder 2 shared up'],
  ['decoder 7 q', 'right', 'Guess 8 q'],
  ['decoder 1 expert 2 up', 'left', 'decoder 0 expert 2 up'],
  ['decoder 1 expert 2 up', 'down', 'decoder 1 expert 2 down'],
  ['decoder 6 expert 2 down', 'down', 'Ears 2 q'],
  ['Ears 1 q', 'up', 'decoder 1 expert 0 down'],
  ['decoder 0 in', 'left', undefined],
  ['decoder 3 q', 'up', undefined],
  ['lm_head', 'down', 'decoder 0 in'],
])('from %s, %s leads to %s', (start, direction, end) => {
  expect(neighbour(hybrid(), start, STEPS[direction])?.name).toBe(end);
});

test("a release's stacks are drawn as the experts in them, with their own figures", async () => {
  const { tensors } = await inspect(await openModel(fixture('releases/qwen3_5_moe')));
  const apart = tensors.flatMap((tensor) => tensor.members ?? tensor);
  expect(apart.length).toBeGreaterThan(tensors.length);
  expect(modelMapOf(tensors, BITS)).toEqual(modelMapOf(apart, BITS));
  expect(firstToShow(tensors).name).toMatch(/layers\.0\.linear_attn\.in_proj_qkv/);

  const stack = tensors.find(({ members }) => members);
  const figures = stack.members.map(({ name }, index) => ({ name, rms: 1, peak: index === 1 ? 7 : 3 }));
  const [row] = withFigures([stack], figures);
  expect(modelMapOf([row], PEAK).cells.map(({ value }) => value)).toEqual(figures.map(({ peak }) => peak));
  expect(describeFigure(PEAK, row)).toBe(`≤ ${describeFigure(PEAK, row.members[1])}`);
});

/** Expert e of each layer but the first gets e tokens. */
function used({ layers, experts }) {
  const counted = count(layers).map((layer) => ({
    layer,
    counts: count(experts).map((e) => (layer ? e : 1)),
  }));
  return withUsage(hybrid({ layers, experts }), { tokens: 1000, layers: counted });
}

test.each([8, 100, 384])(
  'the map of usage gives each of %i experts a row, and leaves out all else',
  (experts) => {
    const { cells } = modelMapOf(used({ layers: 5, experts }), USAGE);
    expect(outline(cells).map(({ columns }) => columns)).toEqual(['0 1 2 3 4']);
    expect(hasGaps(cells)).toBe(false);
    expect(cells.filter(({ isUnused }) => isUnused).map(({ place }) => place.expert)).toEqual([0, 0, 0, 0]);

    const { tiles, height } = layOut(cells);
    expect(height).toBeLessThan(450);
    expect(tiles).toHaveLength(5 * experts);
    for (const tile of tiles.filter((_, index) => index % 7 === 0)) {
      const [left, top, width, down] = tile.box;
      expect(down).toBeGreaterThanOrEqual(1);
      expect(tileAt(tiles, left + width / 2, top + down / 2)).toBe(tile);
    }

    const next = neighbour(cells, 'decoder 2 expert 6 up', STEPS.down);
    expect([next.name, next.value]).toEqual(['decoder 2 expert 7 up', 0.007]);
    expect(wholeExpertsNear(cells, { layer: 3 }).map(({ name }) => name)).toEqual(
      count(experts).map((expert) => `decoder 3 expert ${expert} up`),
    );
  },
);

test('an expert that was never used is marked so where that is why it has no figure, and keeps any other', () => {
  const rows = used({ layers: 2, experts: 2 }).map((row) => ({ ...row, bitsPerWeight: 4 }));
  const marked = (figure) =>
    modelMapOf(rows, figure)
      .cells.filter(({ isUnused }) => isUnused)
      .map(({ name }) => name);
  expect(marked(TOTAL).sort()).toEqual(['decoder 1 expert 0 down', 'decoder 1 expert 0 up']);
  expect(marked(BITS)).toEqual([]);
});
