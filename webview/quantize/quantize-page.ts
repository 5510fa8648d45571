import './quantize.css';

import { html, nothing, type TemplateResult } from 'lit';
import { customElement, state } from 'lit/decorators.js';

import { BITS, PREDICTED_KL } from '../../src/charts/figures';
import { firstToShow } from '../../src/charts/first';
import type { Allocation } from '../../src/protocol/allocation';
import type { Inspection } from '../../src/protocol/inspection';
import { curvesFigure } from '../charts/curves';
import { host, keep, recalled } from '../host';
import { overview } from '../model/overview';
import { modelHeader } from '../parts/header';
import { memoizeLast } from '../parts/memo';
import { alone, empty, failed, iconButton, waiting } from '../parts/states';
import { View } from '../parts/view';
import { budgetQuestion } from './budget';
import { curveSection } from './curve';
import { effortQuestion } from './effort';
import { outcomeSection } from './outcome';
import { pinControl } from './pin';
import { Planner } from './planner';
import { Run } from './run';
import { runtimeQuestion } from './runtime';

const tensorToShow = memoizeLast(({ tensors }: Allocation, wanted?: string) => {
  const name = firstToShow(tensors, wanted)?.name;
  return tensors.find((tensor) => tensor.name === name);
});

/** A runtime, a budget and an effort, beside what they buy. Every change is an edit of the recipe. */
@customElement('ql-quantize')
export class QuantizePage extends View {
  @state() private figure = BITS;
  @state() private chosen = recalled.tensor;

  private readonly run: Run = new Run(this, () => void this.planner.refresh());
  private readonly planner: Planner = new Planner(this, () => !!this.run.state.step);

  private readonly onChoose = ({ detail }: CustomEvent<string>): void => {
    this.chosen = detail;
    keep({ tensor: detail });
  };

  protected override render(): TemplateResult {
    const { planner, run } = this;
    const { draft, fields, model, modelError, allocation, costs } = planner;
    const fault = draft?.fault ?? modelError;
    if (fault)
      return alone(
        html`${failed(fault)}
          <div class="state">
            <vscode-button secondary @click=${showText}>Edit the Recipe as Text</vscode-button>
          </div>`,
      );
    if (draft && !fields.model)
      return alone(
        html`<div class="state">
          This recipe names no model.<vscode-button @click=${() => host.call('pickModel', undefined)}
            >Choose a Model…</vscode-button
          >
        </div>`,
      );
    if (!model) return alone(waiting('Reading the headers…'));
    const { outcome, progress, step } = run.state;
    const canMeasure = !step && costs?.measuringSeconds !== undefined;
    return html`${modelHeader(model, this.actions(model))}
      <main class="quantize">
        <div class="form">
          ${runtimeQuestion(planner)} ${budgetQuestion(planner)} ${effortQuestion(planner)}
          ${run.render(planner)}
        </div>
        <div class="consequences ${planner.error ? 'outdated' : ''}">
          ${outcome ? outcomeSection(outcome, canMeasure, allocation?.problems) : nothing}
          ${progress?.curve ? html`<section class="loss" aria-label="Training">${curvesFigure(progress.curve)}</section>` : nothing}
          ${
            allocation
              ? html`${curveSection(planner, allocation, run.state)} ${this.bits(allocation)}`
              : planner.error
                ? empty('There is nothing to show until the recipe can be planned.')
                : waiting('Sizing…')
          }
        </div>
      </main>`;
  }

  private actions({ isRemote }: Inspection): TemplateResult {
    const { fields, costs, request } = this.planner;
    const pickFormat = html`<vscode-button secondary @click=${() => host.call('pickFormat', request)}
      >Choose a Format…</vscode-button
    >`;
    // The recipe's own fields, since its file may not be saved.
    const recipe = {
      ...fields,
      model: undefined,
      adapter: undefined,
      version: undefined,
      $schema: undefined,
    };
    const copy = (out: string): unknown =>
      host.call('copyCommand', { name: 'quantize', input: { ...recipe, path: request.path, out } });
    return html`${isRemote ? nothing : pickFormat} ${iconButton('json', 'Edit the recipe as text', showText)}
    ${costs ? iconButton('terminal', 'Copy as a command line', () => copy(costs.out)) : nothing}`;
  }

  private bits(allocation: Allocation): TemplateResult {
    const { tensors: rows, menu, scores, isAllocated, basis } = allocation;
    const figures = scores === 'none' ? [BITS] : [BITS, PREDICTED_KL];
    const figure = figures.includes(this.figure) ? this.figure : BITS;
    const tensor = tensorToShow(allocation, this.chosen);
    const chosen = tensor?.name;
    const note =
      isAllocated && scores === 'none'
        ? html`<p class="hint">
            ${basis ? 'Until the model is scored, every tensor counts alike.' : 'The formats are chosen when it runs.'}
          </p>`
        : nothing;
    return html`<div class="bits ${isAllocated && scores === 'none' ? 'unscored' : ''}">
      ${overview({ rows, figures, figure, chosen, note, choose: this.onChoose, show: (other) => (this.figure = other) })}
      <section class="tensors" aria-label="Tensors">
        ${tensor ? pinControl(tensor, menu, this.planner.fields.overrides) : nothing}
        <ql-tensor-list
          .rows=${rows}
          .figure=${figure}
          .chosen=${chosen}
          @choose=${this.onChoose}
        ></ql-tensor-list>
      </section>
    </div>`;
  }
}

const showText = (): Promise<void> => host.call('showRecipeText', undefined);
