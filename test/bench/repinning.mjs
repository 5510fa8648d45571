/** How long the Quantize page waits for the engine after a pin. */

import { createRequire } from 'node:module';
import path from 'node:path';

import { median } from 'd3';

import { root } from '../support/files.mjs';
import { show } from './measure.mjs';
import { bundle } from './running.mjs';

const PINS = 20;

export async function repinning({ model, calibration, folder }) {
  const { Engine } = createRequire(import.meta.url)(await bundle('src/engine/client.ts'));
  const engine = new Engine(path.join(root, 'dist/engine.js'), { device: 'auto' });
  const draft = (overrides) => ({
    path: model,
    recipe: path.join(folder, 'unsaved.quantlens.json'),
    recipeText: JSON.stringify({
      method: 'optimal-formats',
      bits: 4.25,
      calibration: { file: calibration },
      overrides,
    }),
  });
  try {
    await engine.run('score', draft([]));
    const { tensors } = await engine.ask('allocate', draft([]));
    const waits = [];
    for (let pin = 0; pin < PINS; pin++) {
      const [pattern, started] = [tensors[(11 * pin) % tensors.length].name, performance.now()];
      await engine.ask('allocate', draft([{ pattern, format: `grid${2 + (pin % 7)}` }]));
      waits.push(performance.now() - started);
    }
    show(`Solving again after a pin, median of ${PINS}`, median(waits), 'ms');
    show('  the slowest', Math.max(...waits), 'ms', ['at most', 200]);
  } finally {
    engine[Symbol.dispose]();
  }
}
