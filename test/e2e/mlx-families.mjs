/**
 * Writes the tiny model of each family for MLX, and compares mlx-lm's log-probabilities with ours. Both compute in F32.
 *
 *     node test/e2e/mlx-families.mjs [--home FOLDER]
 */

import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { parseArgs } from 'node:util';

import { max, randomInt, randomLcg, range } from 'd3';

import { bundle } from '../bench/running.mjs';
import { f32, fixture, loadTensors, put, readJson, root, saveTensors } from '../support/files.mjs';
import { normals } from '../support/synthetic.mjs';
import { install, logProbabilitiesIn } from './runtimes/environments.mjs';

/** In nats. mlx-lm rounds Gemma 3's embedding scale, gpt-oss's YaRN range and Nemotron's least step otherwise. */
const MOST_DISTANCE = 0.01;

const NARROW_HEADS = {
  config: { head_dim: 16 },
  shapes: { q_proj: [32, 32], k_proj: [16, 32], v_proj: [16, 32], o_proj: [32, 32] },
};

/** Some fixtures have what mlx-lm lacks, and no release has or needs in a short text. */
const CHANGES = {
  gemma2: { config: { sliding_window: 4096 } },
  mistral: { config: { sliding_window: null } },
  granite: NARROW_HEADS,
  mixtral: NARROW_HEADS,
  lfm2: { config: { tie_word_embeddings: true }, without: 'lm_head.weight' },
  gpt2: {
    config: { n_inner: null },
    shapes: { 'c_fc.weight': [32, 128], 'c_fc.bias': [128], 'mlp.c_proj.weight': [128, 32] },
  },
  // mlx-lm scores the experts of a dropped group zero, which outranks the negative scores of a random router.
  deepseek_v3: { config: { n_group: 1 } },
};

function changed(source, { config, shapes = {}, without }, out) {
  const tensors = Object.entries(loadTensors(path.join(source, 'model.safetensors')))
    .filter(([name]) => name !== without)
    .map(([name, tensor], index) => {
      const [, shape] = Object.entries(shapes).find(([part]) => name.includes(part)) ?? [];
      if (!shape) return [name, tensor];
      const values = normals(shape[0] * (shape[1] ?? 1), index + 1).map((value) => value / 5);
      return [name, f32(shape, values)];
    });
  saveTensors(path.join(out, 'model.safetensors'), Object.fromEntries(tensors));
  put(path.join(out, 'config.json'), { ...readJson(path.join(source, 'config.json')), ...config });
  return out;
}

const { values } = parseArgs({
  options: { home: { type: 'string', default: path.join(root, '.cache/runtimes') } },
});
const scratch = mkdtempSync(path.join(os.tmpdir(), 'ql-'));
try {
  const python = install('mlx', path.resolve(values.home));
  const { logProbabilities } = (await import(await bundle('test/e2e/runtimes/ours.ts'))).default;
  const rows = [range(64).map(randomInt.source(randomLcg(1))(3, 48))];
  const sources = ['models', 'families', 'releases'].flatMap((kind) =>
    readdirSync(fixture(kind)).flatMap((name) => (name === 'opt' ? [] : { kind, name })),
  );
  const runs = sources.map(({ kind, name }) => {
    const folder = path.join(scratch, `${kind}-${name}`);
    const changes = CHANGES[name.replace('-fp8', '')];
    const source = changes ? changed(fixture(kind, name), changes, `${folder}-source`) : fixture(kind, name);
    const command = ['quantize', source, '--runtime', 'mlx', '--out', folder];
    execFileSync(process.execPath, [path.join(root, 'dist/cli.js'), ...command], { stdio: 'pipe' });
    return { name: `${kind}/${name}`, folder, rows };
  });

  const answers = logProbabilitiesIn('mlx', python, runs, scratch);
  const verdicts = {};
  for (const [index, { name, folder }] of runs.entries()) {
    const ours = await logProbabilities(folder, rows);
    const distance = answers[index] && max(ours, (log, token) => Math.abs(log - answers[index][token]));
    verdicts[name] = { 'largest distance': distance?.toExponential(1), passes: distance <= MOST_DISTANCE };
  }
  console.table(verdicts);
  if (!Object.values(verdicts).every(({ passes }) => passes)) process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
