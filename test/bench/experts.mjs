/** The inspector on 60 layers of 384 experts, from headers alone. Actions are timed inside the page, up to the next frame. */

import path from 'node:path';

import { median } from 'd3';

import { needEditor } from '../../scripts/system.mjs';
import { Editor } from '../support/editor.mjs';
import { saveSparseGguf, saveSparseLlama } from '../support/synthetic.mjs';
import { show } from './measure.mjs';

const SIZES = {
  layers: 60,
  experts: 384,
  perToken: 8,
  width: 7168,
  hidden: 2048,
  kv: 1024,
  vocabulary: 163840,
};
const FORMS = {
  apart: (folder) => saveSparseLlama(folder, SIZES, 60),
  stacked: (folder) => saveSparseLlama(folder, { ...SIZES, isStacked: true }, 60),
  'stacked.gguf': (file) => saveSparseGguf(file, SIZES),
};
const ROUNDS = 7;

/** Runs in the page, and gives the milliseconds of each round. */
async function timeAction({ action, rounds }) {
  const map = document.querySelector('ql-model-map canvas');
  const { left, bottom, width } = map.getBoundingClientRect();
  // In the last row of experts, a layer further each round.
  const point = (type, round) =>
    map.dispatchEvent(
      new PointerEvent(type, { clientX: left + (width * (round + 1)) / 12, clientY: bottom - 28 }),
    );
  const enter = (selector, type, value) =>
    Object.assign(document.querySelector(selector), { value }).dispatchEvent(new Event(type));
  const act = {
    hover: (round) => point('pointermove', round),
    open: (round) => point('click', round),
    key: () =>
      document
        .querySelector('ql-experts canvas')
        .dispatchEvent(new KeyboardEvent('keydown', { key: 'ArrowRight' })),
    resize: (round) => (document.querySelector('.map-scroller').style.marginRight = `${round + 1}px`),
    colour: (round) => enter('.overview vscode-single-select', 'change', round % 2 ? 'bits' : 'parameters'),
    search: (round) => enter('.contents vscode-textfield', 'input', `${round + 1}.`),
  }[action];
  const times = [];
  for (let round = 0; round < rounds; round++) {
    await new Promise((resolve) => setTimeout(resolve, 100));
    const started = performance.now();
    act(round);
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    times.push(performance.now() - started);
  }
  return times;
}

/** Runs in the page: asks again what it asked on opening. Arrays of numbers cross beside the JSON, as bytes. */
function measureMessage(path) {
  return new Promise((resolve, reject) => {
    window.addEventListener('message', ({ data }) => {
      if (data.id !== -1) return;
      if (data.failure) return reject(new Error(data.failure.message));
      let bytes = 0;
      const apart = (_, value) => (ArrayBuffer.isView(value) ? void (bytes += value.byteLength) : value);
      resolve(JSON.stringify(data, apart).length + bytes);
    });
    // eslint-disable-next-line no-undef -- The page's shell declares it.
    vscodeApi.postMessage({ id: -1, type: 'call', name: 'inspectCompactly', input: { path } });
  });
}

const ACTIONS = {
  hover: ['hovering', 50],
  open: ["opening a layer's experts", 100],
  key: ['an arrow key', 100],
  resize: ['laying out and drawing again', 100],
  colour: ['colouring by another figure', 500],
  search: ['a search', 200],
};

export async function experts({ rows }) {
  const obstacle = needEditor();
  if (obstacle) return console.log(`  Skipped: ${obstacle}.`);
  const forms = Object.keys(FORMS).filter((name) => rows.test(name));
  const editor = await Editor.start({
    fill: (workspace) => forms.forEach((name) => FORMS[name](path.join(workspace, name))),
  });
  try {
    // The page's thread also does VS Code's work, and draws the tensor that an action opens.
    const devtools = await editor.page.context().newCDPSession(editor.page);
    await devtools.send('Performance.enable', { timeDomain: 'threadTicks' });
    const busySeconds = async () =>
      (await devtools.send('Performance.getMetrics')).metrics.find(({ name }) => name === 'TaskDuration')
        .value;
    for (const name of forms) {
      await editor.rightClick(name, 'Inspect Model');
      const started = performance.now();
      const view = await editor.view('ql-model-map canvas[data-drawn=bits]');
      show(`${name}: from the command to the map`, (performance.now() - started) / 1000, 's');
      await view.locator('ql-heatmap canvas[data-drawn]').waitFor();
      show("  and to the first tensor's picture", (performance.now() - started) / 1000, 's');
      await view.locator('.histogram').waitFor();
      const bytes = await view.evaluate(measureMessage, path.join(editor.workspace, name));
      show('  the message that lists its tensors', bytes / 1e6, 'MB', ['at most', 2]);
      for (const [action, [what, most]] of Object.entries(ACTIONS)) {
        const before = await busySeconds();
        const times = await view.evaluate(timeAction, { action, rounds: ROUNDS });
        const busy = Math.round((1000 * ((await busySeconds()) - before)) / ROUNDS);
        show(`  ${what}, median of ${ROUNDS}`, median(times), `ms; ${busy} ms of CPU each`, [
          'at most',
          most,
        ]);
      }
      await editor.clear();
    }
  } finally {
    await editor.stop();
  }
}
