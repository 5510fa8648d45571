/** The HTML that every page starts as. It holds no data, so nothing from a file can become markup. */

import { randomBytes } from 'node:crypto';

import * as vscode from 'vscode';

/** What a page posts first of all, to show that its webview works. */
export const STARTED = 'started';

/** What a page posts if its script or a style did not arrive. That can befall one of two that are restored at once. */
export const UNLOADED = 'unloaded';

export function shell(webview: vscode.Webview, dist: vscode.Uri): string {
  const nonce = randomBytes(16).toString('hex');
  const url = (file: string): string => webview.asWebviewUri(vscode.Uri.joinPath(dist, file)).toString();
  const policy = `default-src 'none'; script-src 'nonce-${nonce}'; style-src ${webview.cspSource}; font-src ${webview.cspSource}; base-uri 'none'; form-action 'none'`;
  return `<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8">
        <meta http-equiv="Content-Security-Policy" content="${policy}">
        <title>Quantlens</title>
        <script nonce="${nonce}">
          const vscodeApi = acquireVsCodeApi();
          vscodeApi.postMessage('${STARTED}');
          document.addEventListener('error', () => vscodeApi.postMessage('${UNLOADED}'), { capture: true, once: true });
        </script>
        <link rel="stylesheet" href="${url('codicon.css')}" id="vscode-codicon-stylesheet">
        <link rel="stylesheet" href="${url('webview.css')}">
      </head>
      <body><script nonce="${nonce}" src="${url('webview.js')}"></script></body>
    </html>`;
}
