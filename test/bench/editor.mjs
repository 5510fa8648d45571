import { fork } from 'node:child_process';
import { once } from 'node:events';
import { cpSync } from 'node:fs';
import path from 'node:path';

import { median } from 'd3';

import { needEditor } from '../../scripts/system.mjs';
import { Editor } from '../support/editor.mjs';
import { bf16, put, readJson, saveTensors } from '../support/files.mjs';
import { normals, saveSparseLlama } from '../support/synthetic.mjs';
import { show } from './measure.mjs';
import { LLAMA_70B } from './opening.mjs';

const COPIES = [0, 1, 2, 3, 4];

function saveLargeTensors(file) {
  const { data: band } = bf16([], normals(64 * 14336));
  const data = new Uint16Array(4096 * 14336);
  for (let start = 0; start < data.length; start += band.length) data.set(band, start);
  saveTensors(file, {
    a: bf16([1, 1], [1]),
    ...Object.fromEntries(
      COPIES.map((copy) => [`large${copy}`, { dtype: 'BF16', shape: [4096, 14336], data }]),
    ),
  });
}

/** Timed inside the page, from the click on a tensor to the frame that shows it. */
function timePicture(row) {
  return row.evaluate(async (element) => {
    const [old, started] = [document.querySelector('ql-heatmap'), performance.now()];
    element.click();
    const isDrawn = () =>
      document.querySelector('ql-heatmap') !== old && document.querySelector('ql-heatmap canvas[data-drawn]');
    while (!isDrawn()) await new Promise(requestAnimationFrame);
    return (performance.now() - started) / 1000;
  });
}

export async function editor({ model, folder }) {
  const obstacle = needEditor();
  if (obstacle) return console.log(`  Skipped: ${obstacle}.`);
  const fill = (workspace) => {
    cpSync(model, path.join(workspace, 'model'), { recursive: true, dereference: true });
    saveSparseLlama(path.join(workspace, 'sparse'), LLAMA_70B, 30);
    saveLargeTensors(path.join(workspace, 'large.safetensors'));
  };
  const editor = await Editor.start({ fill, install: false, env: { STALL_FILES: folder } });
  try {
    const script = path.join(import.meta.dirname, 'stall-probe.cjs');
    const probes = [editor.runInHost(script), once(fork(script, { env: { STALL_FILES: folder } }), 'exit')];
    await editor.file('large.safetensors').waitFor();
    // VS Code's own start-up is not ours to measure.
    await editor.page.waitForTimeout(10_000);
    put(path.join(folder, 'start'), '');

    await editor.file('large.safetensors').click();
    const view = await editor.view('ql-model-map, .overview ql-ramp, .histogram');
    await view.locator('.progress').waitFor({ state: 'detached' });
    const pictures = [];
    for (const copy of COPIES) {
      pictures.push(await timePicture(view.getByRole('row', { name: `large${copy}` })));
      await view.locator('.histogram').waitFor();
    }
    show('First picture of a 4096 x 14336 tensor, median of 5', median(pictures), 's', ['at most', 1]);
    show('  the slowest', Math.max(...pictures), 's');

    await editor.rightClick('model', 'Quantize to a Format…');
    await editor.pick('transformers', 'uint4', 'rtn');
    await editor.option('Change the destination').waitFor();
    await editor.pick('Quantize');
    await editor.view('ql-model-map canvas[data-drawn=error]');
    await editor.rightClick('model', 'Compare Formats');
    await editor.view('.point >> nth=2');
    await editor.command('View: Close All Editor Groups');
    await editor.rightClick('sparse', 'Inspect Model');
    await editor.view('.histogram');

    put(path.join(folder, 'stop'), '');
    await Promise.all(probes);
    const [host, idle] = ['host', 'idle'].map((name) => readJson(path.join(folder, name)));
    show('Longest stall of the extension host', host.stall, 'ms', ['at most', 50]);
    show('  the longest that it was busy', host.busy, 'ms');
    show('  the longest stall of an idle Node process beside it', idle.stall, 'ms');
  } finally {
    await editor.stop();
  }
}
