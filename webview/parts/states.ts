/** What stands in for content that is not there, or not yet. */

import { html, nothing, type TemplateResult } from 'lit';

import { report } from '../../src/protocol/errors';
import type { Problem } from '../../src/protocol/inspection';
import { describeProgress, type Progress } from '../../src/protocol/jobs';

export const icon = (name: string): TemplateResult =>
  html`<span class="codicon codicon-${name}" aria-hidden="true"></span>`;

export function iconButton(name: string, label: string, action: () => unknown): TemplateResult {
  return html`<button class="icon-button" title=${label} aria-label=${label} @click=${action}>
    ${icon(name)}
  </button>`;
}

export const waiting = (text: string): TemplateResult =>
  html`<div class="state waiting" role="status">
    ${icon('loading codicon-modifier-spin')}<span>${text}</span>
  </div>`;

export const empty = (text: string): TemplateResult =>
  html`<div class="state">${icon('info')}<span>${text}</span></div>`;

export function failed(error: unknown, retry?: () => void): TemplateResult {
  return html`<div class="state error" role="alert">
    ${icon('error')}<span>${report(error).message}</span>
    ${retry ? html`<vscode-button secondary @click=${retry}>Try again</vscode-button>` : nothing}
  </div>`;
}

export function progressLine(
  label: string,
  progress: Progress | undefined,
  cancel: () => void,
): TemplateResult {
  return html`<span class="progress" role="status">
    <progress .value=${progress?.fraction ?? 0} aria-label=${label}></progress>
    <span>${label}${progress ? `: ${describeProgress(progress)}` : '…'}</span>
    ${iconButton('debug-stop', 'Cancel', cancel)}
  </span>`;
}

const MOST_PROBLEMS = 200;

/** With `show`, a problem that has a place links to it. */
export function problemList(
  problems: Problem[],
  show?: (problem: Problem) => void,
  label = 'Problems',
): TemplateResult | typeof nothing {
  if (problems.length === 0) return nothing;
  const item = (problem: Problem): TemplateResult =>
    html`<li class=${problem.severity}>
      ${icon(problem.severity)}<span
        >${problem.message}
        ${show && problem.tensor ? html`<button class="link" @click=${() => show(problem)}>Show</button>` : nothing}</span
      >
    </li>`;
  return html`<div class="problems" role="region" aria-label=${label} tabindex="0">
    <ul>
      ${problems.slice(0, MOST_PROBLEMS).map(item)}
    </ul>
  </div>`;
}

/** For a state that is all that a page shows. */
export const alone = (state: TemplateResult): TemplateResult =>
  html`<main class="alone">
    <h1 class="unseen">Quantlens</h1>
    ${state}
  </main>`;
