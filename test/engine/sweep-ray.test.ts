/** What a sweep asks of Ray, against a stand-in for its dashboard. `test/e2e/ray.mjs` has the real one. */

import { once } from 'node:events';
import http from 'node:http';
import path from 'node:path';
import { json } from 'node:stream/consumers';

import { expect, onTestFinished, test, vi } from 'vitest';

import { POINT_MARK } from '../../src/protocol/sweep';
import { listAdapters } from '../../src/tensor/adapters';
import { addon } from '../../src/tensor/addon';
import { put } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const WAITED_OUT = { status: 'FAILED', error_type: 'JOB_SUPERVISOR_ACTOR_START_TIMEOUT' };
const SCORE = { name: 'any', bitsPerWeight: 4, relativeError: 0.1, bytes: 1, tensors: [] };

/** Its jobs end as `endings` say, in turn, and those after them succeed. */
async function sweepOn(resources, points, { endings = [], device = 'auto' } = {}) {
  const submitted = [];
  const answer = async (request) => {
    const [, , route, id, part] = request.url.split(/[/?]/);
    if (route === 'version') return {};
    if (route === 'v0')
      return { data: { result: { result: [{ state: 'ALIVE', resources_total: resources }] } } };
    if (request.method === 'POST') return submitted.push(await json(request));
    if (part === 'logs') return { logs: POINT_MARK + JSON.stringify({ candidates: [SCORE] }) };
    const place = submitted.findIndex((job) => job.submission_id === id);
    return place < 0 ? undefined : (endings[place] ?? { status: 'SUCCEEDED' });
  };
  const server = http.createServer(async (request, response) => {
    const body = await answer(request);
    response.writeHead(body ? 200 : 404).end(JSON.stringify(body));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close());
  const file = put(path.join(scratch(), 'sweep.json'), {
    model: SAMPLE,
    text: { sequences: 1, length: 32 },
    points,
  });
  const ray = { url: `http://127.0.0.1:${server.address().port}`, jobs: 2, retries: 0 };
  return { ...(await engine({ device }).sweep({ file, ray })), submitted };
}

test('a job reserves a GPU and the memory of its plan, and its time in the queue is no try', async () => {
  const point = { method: 'gptq', format: 'int4', calibration: { sequences: 32, length: 256 } };
  const { problems, submitted } = await sweepOn({ CPU: 64, GPU: 2, memory: 64e9 }, [point], {
    endings: [WAITED_OUT],
  });
  expect([problems, submitted.length]).toEqual([[], 2]);
  const { memoryBytes } = await engine().plan({ ...point, path: SAMPLE, out: path.join(scratch(), 'out') });
  const { entrypoint, entrypoint_memory: reserved, entrypoint_num_gpus: gpus } = submitted[1];
  expect(reserved / memoryBytes).toBeCloseTo(1.1, 2);
  expect(gpus).toBe(1);
  expect(entrypoint).toMatch(new RegExp(`--device auto --reserved-gpu .* --memory ${reserved}$`));
});

test('a job with no GPU stays on the CPU, and one that no node can hold does not wait for ever', async () => {
  const { problems, submitted } = await sweepOn({ CPU: 64, memory: 1e8 }, [{ format: 'int4' }], {
    endings: [WAITED_OUT],
  });
  expect(submitted).toMatchObject([
    { entrypoint_num_gpus: 0, entrypoint: expect.stringContaining('--device cpu') },
  ]);
  expect(problems[0].message).toMatch(/no node of the cluster has .* MB of memory/);
});

test('a job sees only the card that it was given', () => {
  const adapters = ['discrete', 'discrete', 'integrated'].map((kind, place) => ({
    kind,
    name: `card ${place}`,
  }));
  const listing = vi.spyOn(addon(), 'listAdapters').mockReturnValue(adapters);
  onTestFinished(() => {
    listing.mockRestore();
    vi.unstubAllEnvs();
  });
  vi.stubEnv('QUANTLENS_GPU', '1');
  expect(listAdapters()).toMatchObject([{ name: 'card 1', index: 1 }]);
  vi.stubEnv('QUANTLENS_GPU', '2');
  expect(listAdapters).toThrow(/given the GPU "2".*0 \(card 0\), 1 \(card 1\)\./);
});
