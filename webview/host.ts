/** The page's one link to the extension. */

import { type PageApi, unwrapNonFinite } from '../src/protocol/page';
import { Caller, type Reply } from '../src/protocol/rpc';

const editor = acquireVsCodeApi();

export const host = new Caller<PageApi>((request) => editor.postMessage(request));

window.addEventListener('message', (event) => host.receive(unwrapNonFinite(event.data) as Reply));

/** Up to this size, a page reads a whole model without being asked to. */
export const QUICK_TO_READ_BYTES = 1e9;

/** Up to this size, a page runs a model for KL without being asked to. */
export const QUICK_TO_RUN_BYTES = 2e7;
