import path from 'node:path';

import { alternate, jsonLines, peer, quantlens, show, timed, typical } from './measure.mjs';

const quantize = (model, format, out) =>
  quantlens('quantize', model, '--format', format, '--out', out, '--force');

export async function rounding({ model, python, folder }) {
  const ours = quantize(model, 'uint4:block=64', path.join(folder, 'ours'));
  const theirs =
    python && peer(python, 'llm_compressor.py', model, path.join(folder, 'theirs'), 'W4A16_ASYM', 'rtn');
  const commands = theirs ? [ours, theirs] : [ours];
  await alternate(1, ...commands);
  const [ourRuns, theirRuns] = await alternate(3, ...commands);
  show('Quantlens, uint4:block=64, whole process', typical(ourRuns), 's');
  show('Quantlens, memory', typical(ourRuns, 'mebibytes'), 'MiB', ['at most', 400]);
  if (!theirRuns) return;
  show('llm-compressor, whole process', typical(theirRuns), 's');
  show(
    'llm-compressor, after its imports',
    typical(
      theirRuns.map((run) => jsonLines(run).at(-1)),
      'wall_seconds_after_imports',
    ),
    's',
  );
  show('llm-compressor, memory', typical(theirRuns, 'mebibytes'), 'MiB');
  show('Their time over ours', typical(theirRuns) / typical(ourRuns), 'x', ['at least', 5]);
}

/** KL as transformers sees the files. */
export async function quality({ model, text, python, folder }) {
  if (!python || !text) return console.log('  This needs --python and --text.');
  const judge = async (out) =>
    jsonLines(await timed(peer(python, 'judge.py', model, out, '--text', text)))[0].kl;
  for (const [format, scheme] of [
    ['uint4:block=64', 'W4A16_ASYM'],
    ['nvfp4', 'NVFP4A16'],
    ['mxfp4'],
    ['fp8'],
  ]) {
    const [ours, theirs] = ['ours', 'theirs'].map((name) => path.join(folder, name));
    await timed(quantize(model, format, ours));
    const kl = await judge(ours);
    show(`KL of ${format}`, kl, 'nats');
    if (!scheme) continue;
    await timed(peer(python, 'llm_compressor.py', model, theirs, scheme, 'rtn'));
    show(`  over llm-compressor's ${scheme}`, kl / (await judge(theirs)), 'x', ['at most', 1.1]);
  }
}
