import './answers.css';

import { html, nothing, type TemplateResult } from 'lit';

import {
  type Answer,
  ANSWER_COLUMNS,
  answerRows,
  describeGeneration,
  describeParting,
  type Generation,
  MOST_NEW_TOKENS,
  type PromptChoice,
  splitAtParting,
  USUAL_NEW_TOKENS,
} from '../../src/protocol/answers';
import { itemAt } from '../../src/protocol/lists';
import { field } from '../parts/controls';
import { exportTable } from '../parts/exports';
import { icon, problemList, progressLine } from '../parts/states';
import type { Scoreboard, Scored } from './scoreboard';

/** The prompts' box, and a column of answers for the original and for each candidate that is ticked. */
export function answersView(
  board: Scoreboard,
  draft: PromptChoice,
  edit: (changes: PromptChoice) => void,
): TemplateResult {
  const { generation, answerFailure } = board;
  const { prompts = [], newTokens = USUAL_NEW_TOKENS } = draft;
  const start = ({ currentTarget }: Event): void => {
    board.generate({ ...draft, prompts: prompts.filter((line) => line.trim()) });
    // The answers would arrive below the edge of the window.
    const section = (currentTarget as HTMLElement).closest('section');
    requestAnimationFrame(() => section?.scrollIntoView({ block: 'nearest', behavior: 'smooth' }));
  };
  const onKey = (event: KeyboardEvent): void => {
    if (event.key === 'Enter' && (event.ctrlKey || event.metaKey)) start(event);
  };
  const valueOf = (event: Event): string => (event.target as HTMLInputElement).value;
  const tokens = html`<vscode-textfield
    type="number"
    .label=${'Tokens of each answer'}
    min="1"
    max=${MOST_NEW_TOKENS}
    .value=${String(newTokens)}
    @change=${(event: Event) => edit({ newTokens: valueOf(event) ? Number(valueOf(event)) : undefined })}
  ></vscode-textfield>`;
  const outcome = generation
    ? `${describeGeneration(generation)}.`
    : 'Runs the same prompts through the original and each ticked candidate.';
  return html`<section class="answers ${board.prompts && !answerFailure ? 'asked' : ''}" aria-label="Answers">
    <div class="section-title">
      <h2>Answers</h2>
      <span class="muted summary">${outcome}</span>
      <span class="outcome">${progressOf(board)}</span>
      ${generation ? exportTable('Answers', () => answerRows(generation, board.scores)) : nothing}
    </div>
    <div class="asking">
      <textarea
        rows="2"
        aria-label="Prompts"
        placeholder="One prompt on each line. Leave this empty for the bundled prompts."
        spellcheck="false"
        .value=${prompts.join('\n')}
        @input=${(event: Event) => edit({ prompts: valueOf(event).split('\n') })}
        @keydown=${onKey}
      ></textarea>
      ${field('Tokens', 'The most tokens of an answer', tokens)}
      <vscode-button secondary @click=${start}>Generate</vscode-button>
    </div>
    ${problemList(answerFailure ? [{ severity: 'error', message: answerFailure }] : board.answerProblems)}
    ${generation ? answerTable(board, generation) : nothing}
  </section>`;
}

function progressOf(board: Scoreboard): TemplateResult | typeof nothing {
  const { running } = board;
  if (running?.task !== 'answers')
    return board.isPending('answers')
      ? html`<span class="muted" role="status">Waiting for the measurement above…</span>`
      : nothing;
  return progressLine(`Generating with ${running.entry.label}`, running.progress, () =>
    running.controller.abort(),
  );
}

function answerTable(board: Scoreboard, { prompts, answers }: Generation): TemplateResult {
  const entries = board.entries.filter(({ shown, failure }) => shown && !failure);
  const rows = (prompt: string, index: number): TemplateResult =>
    html`<tbody>
      <tr>
        <th scope="rowgroup" colspan=${entries.length + 1}>${prompt}</th>
      </tr>
      <tr>
        <td>${caption('Original')}${answerText(itemAt(answers, index))}</td>
        ${entries.map((entry) => candidateCell(entry, index))}
      </tr>
    </tbody>`;
  return html`<table>
    <thead>
      <tr>
        <th scope="col"><strong>Original</strong></th>
        ${entries.map((entry) => html`<th scope="col"><strong>${entry.label}</strong>${summaryOf(entry)}</th>`)}
      </tr>
    </thead>
    ${prompts.map(rows)}
  </table>`;
}

function summaryOf({ label, answered }: Scored): TemplateResult {
  if (answered?.failure) return html`<span class="failure">${answered.failure}</span>`;
  const candidate = { name: label, generation: answered?.generation };
  return html`${ANSWER_COLUMNS.map(
    ({ title, hint, text }) =>
      html`<span class="figure" title=${hint}
        ><span class="muted">${title}</span> ${text(candidate) ?? '–'}</span
      >`,
  )}`;
}

function candidateCell({ label, answered }: Scored, prompt: number): TemplateResult {
  const answer = answered?.generation?.answers[prompt];
  if (!answer) return html`<td></td>`;
  const parting = html`${icon(answer.partsAt === undefined ? 'check' : 'git-branch')}<span class="parting"
      >${describeParting(answer)}</span
    >`;
  return html`<td class="candidate">${caption(label, parting)}${answerText(answer)}</td>`;
}

/** The name shows only in a narrow pane, where the cells are not under their headings. */
const caption = (name: string, note?: TemplateResult): TemplateResult =>
  html`<div class="caption"><span class="model">${name}</span>${note}</div>`;

function answerText(answer: Answer): TemplateResult {
  const { before, token, after } = splitAtParting(answer);
  const parts = [
    html`<span class="agreed">${before}</span>`,
    token ? html`<mark>${token}</mark>` : nothing,
    answer.stopped ? after : `${after}…`,
  ];
  return html`<p>${parts}</p>`;
}
