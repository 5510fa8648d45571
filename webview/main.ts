import '@vscode-elements/elements/dist/vscode-button/index.js';
import '@vscode-elements/elements/dist/vscode-checkbox/index.js';
import '@vscode-elements/elements/dist/vscode-icon/index.js';
import '@vscode-elements/elements/dist/vscode-option/index.js';
import '@vscode-elements/elements/dist/vscode-single-select/index.js';
import '@vscode-elements/elements/dist/vscode-textfield/index.js';
import './page.css';
import '../media/charts.css';
import './charts/charts.css';
import './compare/compare-page';
import './explorer/explorer-page';
import './inspector/inspector-page';
import './metadata/metadata-page';
import './quantize/quantize-page';
import './saliency/saliency-page';
import './training/training-page';

import { html, render } from 'lit';

import { host, inspectModel, openPage, recalled } from './host';
import { alone, failed, waiting } from './parts/states';

async function start(): Promise<void> {
  render(alone(waiting('Reading the headers…')), document.body);
  const page = await openPage();
  if (page.kind === 'quantize')
    return void render(html`<ql-quantize class="page"></ql-quantize>`, document.body);
  if (page.kind === 'training')
    return void render(html`<ql-training class="page"></ql-training>`, document.body);
  if (page.kind === 'explorer') {
    const source = page.tensor ? { path: page.path, tensor: page.tensor } : undefined;
    return void render(html`<ql-explorer class="page" .tensor=${source}></ql-explorer>`, document.body);
  }
  if (page.kind === 'metadata') {
    const edits = recalled.edits ?? (await host.call('unsavedEdits', page));
    const source = await host.call('tryMetadata', { path: page.path });
    return void render(
      html`<ql-metadata class="page" .source=${source} .edits=${edits}></ql-metadata>`,
      document.body,
    );
  }
  const sweep = page.results ? await host.call('results', { file: page.results }) : undefined;
  const model = await inspectModel(sweep?.model ?? page.path);
  const pages = {
    inspector: html`<ql-inspector class="page" .model=${model} .place=${page}></ql-inspector>`,
    compare: html`<ql-compare
      class="page"
      .model=${model}
      .requested=${page.candidates}
      .sweep=${sweep}
    ></ql-compare>`,
    saliency: html`<ql-saliency
      class="page"
      .model=${model}
      .candidate=${page.candidates?.[0]}
      .metric=${page.metric}
    ></ql-saliency>`,
  };
  render(pages[page.kind], document.body);
}

function run(): void {
  start().catch((error: unknown) => render(alone(failed(error, run)), document.body));
}

run();
