/** The page's one link to the extension. */

import type { WebviewApi } from 'vscode-webview';

import { expandInspection } from '../src/protocol/compact';
import type { Inspection } from '../src/protocol/inspection';
import {
  type Choices,
  type Page,
  type PageApi,
  type PageState,
  unwrapNonFinite,
  wrapNonFinite,
} from '../src/protocol/page';
import { Caller, type Reply } from '../src/protocol/rpc';

/** From the page's shell, since it can be acquired only once. */
declare const vscodeApi: WebviewApi<PageState>;

export const host = new Caller<PageApi>((request) => vscodeApi.postMessage(wrapNonFinite(request)));

window.addEventListener('message', (event) => host.receive(unwrapNonFinite(event.data) as Reply));

/** What the user had chosen before the window was reloaded, or a file changed. */
export const recalled: Choices = vscodeApi.getState()?.choices ?? {};

export async function openPage(): Promise<Page> {
  const { page, choices } = await host.call('page', undefined);
  // A page that was opened anew, in place of a blank one, has no state of its own.
  if (!vscodeApi.getState()) Object.assign(recalled, choices);
  vscodeApi.setState({ page, choices: recalled });
  return page;
}

export const inspectModel = async (path: string): Promise<Inspection> =>
  expandInspection(await host.call('inspectCompactly', { path }));

export function keep(choices: Choices): void {
  const state = vscodeApi.getState();
  if (state) vscodeApi.setState({ ...state, choices });
}

/** Up to this size, a page reads a whole model without being asked to. */
export const QUICK_TO_READ_BYTES = 1e9;

/** Up to this size, a page runs a model for KL without being asked to. */
export const QUICK_TO_RUN_BYTES = 2e7;
