import { cpSync, rmSync } from 'node:fs';
import path from 'node:path';

import { loadTensors, put, saveTensors } from './files.mjs';
import { scratch } from './harness';
import { SAMPLE } from './running';

/** The sample in two shards. Its index also has the entries of `promised`. */
export function shardedSample(promised = {}) {
  const folder = scratch();
  cpSync(SAMPLE, folder, { recursive: true });
  const tensors = Object.entries(loadTensors(path.join(folder, 'model.safetensors')));
  rmSync(path.join(folder, 'model.safetensors'));
  const weightMap = {};
  [tensors.slice(0, 28), tensors.slice(28)].forEach((some, index) => {
    const file = `model-0000${index + 1}-of-00002.safetensors`;
    saveTensors(path.join(folder, file), Object.fromEntries(some), { format: 'pt' });
    for (const [name] of some) weightMap[name] = file;
  });
  put(path.join(folder, 'model.safetensors.index.json'), {
    metadata: {},
    weight_map: { ...weightMap, ...promised },
  });
  return folder;
}
