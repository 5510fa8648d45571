import '@vscode-elements/elements/dist/vscode-button/index.js';
import '@vscode-elements/elements/dist/vscode-checkbox/index.js';
import '@vscode-elements/elements/dist/vscode-icon/index.js';
import '@vscode-elements/elements/dist/vscode-option/index.js';
import '@vscode-elements/elements/dist/vscode-single-select/index.js';
import '@vscode-elements/elements/dist/vscode-textfield/index.js';
import './page.css';
import './charts/charts.css';
import './compare/compare-page';
import './inspector/inspector-page';

import { html, render } from 'lit';

import { host } from './host';
import { failed, waiting } from './parts/states';

async function start(): Promise<void> {
  render(waiting('Reading the headers…'), document.body);
  const page = await host.call('page', undefined);
  const model = await host.call('inspect', { path: page.path });
  render(
    page.kind === 'compare'
      ? html`<ql-compare .model=${model} .requested=${page.candidates}></ql-compare>`
      : html`<ql-inspector .model=${model}></ql-inspector>`,
    document.body,
  );
}

function run(): void {
  start().catch((error: unknown) => render(failed(error, run), document.body));
}

run();
