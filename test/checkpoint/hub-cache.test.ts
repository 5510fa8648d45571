import { mkdirSync, readdirSync, realpathSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, onTestFinished, test, vi } from 'vitest';

import { hubCache } from '../../src/checkpoint/hub/settings';
import { openCheckpoint } from '../../src/checkpoint/open';
import { tryLock } from '../../src/tensor/file-lock';
import { put } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { hasWeights, hubWith, sha256 } from '../support/hub-settings';
import { shardedSample } from '../support/shards';

vi.mock('node:timers/promises', async (original) => {
  const { withShortPauses } = await import('../support/pauses');
  return withShortPauses(await original());
});

describe('a cache that is shared with huggingface_hub', () => {
  test('shards in its shared blob store open by folder, by shard and by id', async () => {
    const { home, id, snapshot } = await hubWith(shardedSample());
    await engine().download({ path: id });
    for (const name of readdirSync(snapshot).filter((name) => name.endsWith('.safetensors'))) {
      const blob = realpathSync(path.join(snapshot, name));
      const hash = sha256(name);
      const shared = path.join(home, 'hub/blobs', hash.slice(0, 2), hash);
      mkdirSync(path.dirname(shared), { recursive: true });
      renameSync(blob, shared);
      symlinkSync(path.relative(path.dirname(blob), shared), blob);
    }
    for (const given of [snapshot, path.join(snapshot, 'model-00002-of-00002.safetensors'), id])
      expect(await openCheckpoint(given)).toMatchObject({
        path: snapshot,
        config: { model_type: 'llama' },
        companions: { names: expect.arrayContaining(['tokenizer.json']) },
        weights: { length: 56 },
        problems: [],
      });
  });

  test('cached weights do not open as a model without a config, or silently without a tokenizer', async () => {
    const { id, snapshot } = await hubWith();
    await engine().download({ path: id });
    rmSync(path.join(snapshot, 'tokenizer.json'));
    expect(await openCheckpoint(id)).toMatchObject({
      path: snapshot,
      problems: [
        { severity: 'warning', message: expect.stringMatching(/lacks tokenizer.json.*quantlens download/) },
      ],
    });
    rmSync(path.join(snapshot, 'config.json'));
    expect(await openCheckpoint(id)).toMatchObject({ path: `hf:${id}`, config: { model_type: 'llama' } });
  });

  test('a download waits for the lock on its blob, and takes what the holder fetched', async () => {
    const { hub, home, id, repository, snapshot } = await hubWith();
    const weights = hub.files.get('model.safetensors');
    const lockFile = put(
      path.join(home, 'hub/.locks', path.basename(repository), `${sha256(weights)}.lock`),
      '',
    );
    const lock = tryLock(lockFile);
    const update = ({ message }) => {
      if (!message.startsWith('Waiting for another program')) return;
      put(path.join(repository, 'blobs', sha256(weights)), weights);
      lock[Symbol.dispose]();
    };
    await engine().download({ path: id }, { update });
    expect(hub.sent).toBeLessThan(weights.length);
    expect(hasWeights(snapshot, hub)).toBe(true);
    using afterwards = tryLock(lockFile);
    expect(afterwards).not.toBe('taken');
  });

  test('two downloads at once fetch each byte once', async () => {
    const { hub, id } = await hubWith();
    const [{ bytes }] = await Promise.all([1, 2].map(() => engine().download({ path: id })));
    expect(hub.sent).toBe(bytes);
  });

  test('a spoilt partial file costs a fresh start, not the download', async () => {
    const { hub, id, repository, snapshot } = await hubWith();
    const blob = sha256(hub.files.get('model.safetensors'));
    put(path.join(repository, 'blobs', `${blob}.incomplete`), Buffer.alloc(1000));
    await engine().download({ path: id });
    expect(hasWeights(snapshot, hub)).toBe(true);
  });

  test.each([
    ['HF_HOME', '~/hf', 'hf/hub'],
    ['HF_HOME', '$HOME/hf', 'hf/hub'],
    ['HF_HUB_CACHE', '~/${PLACE}', 'models'],
    ['HUGGINGFACE_HUB_CACHE', '~/old', 'old'],
    ['XDG_CACHE_HOME', '~', 'huggingface/hub'],
  ])('%s=%s is expanded', (name, value, expected) => {
    const home = scratch();
    const unset = { HF_HOME: '', HF_HUB_CACHE: '', HUGGINGFACE_HUB_CACHE: '' };
    const settings = { ...unset, HOME: home, USERPROFILE: home, PLACE: 'models', [name]: value };
    for (const setting of Object.entries(settings)) vi.stubEnv(...setting);
    onTestFinished(() => void vi.unstubAllEnvs());
    expect(hubCache()).toBe(path.join(home, expected));
  });
});
