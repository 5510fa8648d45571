/** A mock Hub, with the environment pointed at it for one test. */

import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import path from 'node:path';

import { onTestFinished, vi } from 'vitest';

import { scratch } from './harness';
import { COMMIT, startHub } from './hub.mjs';
import { SAMPLE } from './running';

const PROXY_VARIABLES = ['http', 'https', 'all', 'no'].flatMap((name) => [
  `${name}_proxy`,
  `${name.toUpperCase()}_PROXY`,
]);
export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
export const hasWeights = (snapshot, hub) =>
  readFileSync(path.join(snapshot, 'model.safetensors')).equals(hub.files.get('model.safetensors'));

export const K = 'model.layers.0.self_attn.k_proj.weight';

let models = 0;

/** Each test has an id of its own, since listings are remembered. */
export async function hubWith(folder = SAMPLE) {
  const [hub, home] = [await startHub(folder), scratch()];
  const settings = {
    HF_ENDPOINT: hub.url,
    HF_HOME: home,
    HF_HUB_CACHE: '',
    HF_TOKEN: '',
    HF_TOKEN_PATH: '',
    HF_HUB_OFFLINE: '',
    HUGGINGFACE_HUB_CACHE: '',
    HUGGING_FACE_HUB_TOKEN: '',
    TRANSFORMERS_OFFLINE: '',
    ...Object.fromEntries(PROXY_VARIABLES.map((name) => [name, ''])),
  };
  for (const [name, value] of Object.entries(settings)) vi.stubEnv(name, value);
  onTestFinished(() => (hub.stop(), vi.unstubAllEnvs()));
  const name = `model${++models}`;
  return {
    hub,
    home,
    id: `owner/${name}`,
    repository: path.join(home, `hub/models--owner--${name}`),
    snapshot: path.join(home, `hub/models--owner--${name}/snapshots`, COMMIT),
  };
}
