import { expect, test } from 'vitest';

import { badInput } from '../../src/protocol/errors';
import { unwrapNonFinite, wrapNonFinite } from '../../src/protocol/page';
import { Caller, Responder } from '../../src/protocol/rpc';
import { formatBytes, parseSize } from '../../src/protocol/wording';

function connect(handlers) {
  const caller = new Caller((request) => responder.receive(request));
  const responder = new Responder(handlers, (reply) => caller.receive(reply));
  return caller;
}

test('a call gets its updates, then its result', async () => {
  const updates = [];
  const caller = connect({ double: async (n, { update }) => update('half way') ?? 2 * n });
  expect([await caller.call('double', 4, { update: (text) => updates.push(text) }), updates]).toEqual([
    8,
    ['half way'],
  ]);
});

test('no caller is left waiting', async () => {
  const caller = connect({ refuse: () => Promise.reject(badInput('no')), crash: () => null.x });
  await expect(caller.call('refuse')).rejects.toMatchObject({ kind: 'input', message: 'no' });
  await expect(caller.call('crash')).rejects.toMatchObject({ kind: 'internal' });
  await expect(caller.call('toString')).rejects.toThrow('no operation named toString');
});

test('NaN and infinities reach a page through JSON', () => {
  const message = { value: NaN, nested: [{ peak: -Infinity, name: 'NaN', none: null }] };
  expect(unwrapNonFinite(JSON.parse(JSON.stringify(wrapNonFinite(message))))).toEqual(message);
  expect(message.nested[0].peak).toBe(-Infinity);
});

test('sizes read as people type them', () => {
  expect(['4GB', '4 GiB', '3.5g', '512', '10 mb', '4 apples', '-1'].map(parseSize)).toEqual([
    4e9,
    2 ** 32,
    3.5e9,
    512,
    1e7,
    undefined,
    undefined,
  ]);
  expect([0, 999, 1000, 269060552].map(formatBytes)).toEqual(['0 B', '999 B', '1.00 kB', '269.1 MB']);
});
