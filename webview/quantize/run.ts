/** The destination, whatever stands in the way, and the button. */

import { html, nothing, type ReactiveControllerHost, type TemplateResult } from 'lit';

import { report } from '../../src/protocol/errors';
import { hasErrors, type Problem } from '../../src/protocol/inspection';
import { describeJob } from '../../src/protocol/jobs';
import type { RunState, RunStep } from '../../src/protocol/page';
import { formatBytes, formatWait } from '../../src/protocol/wording';
import { host } from '../host';
import { pickerButton } from '../parts/controls';
import { problemList } from '../parts/states';
import { chosenEffort } from './effort';
import { baseName, checkbox, inPageWords } from './parts';
import type { Planner } from './planner';

const STEPS = { score: 'Scoring', quantize: 'Quantizing', card: 'Measuring' };

export class Run {
  state: RunState = {};
  private measures = true;

  /** `onStep` is called when a step has ended. */
  constructor(
    private readonly page: ReactiveControllerHost,
    onStep: () => void,
  ) {
    const update = (state: RunState): void => {
      const hasEnded = this.state.step && this.state.step !== state.step;
      this.show(state);
      if (hasEnded) onStep();
    };
    void host.call('followRun', undefined, { update });
  }

  render(planner: Planner): TemplateResult {
    const problems = problemsOf(planner, this.state);
    return html`<section class="question run" aria-label="Run">
      ${this.state.step ? this.progress(this.state.step, planner) : this.form(planner, problems)}
    </section>`;
  }

  private show(state: RunState): void {
    this.state = state;
    this.page.requestUpdate();
  }

  private form(planner: Planner, problems: Problem[]): TemplateResult {
    const { costs, allocation, model, force, isSettled } = planner;
    const measuring = costs?.measuringSeconds;
    const start = (): unknown =>
      host
        .call('startRun', {
          scores: !!allocation?.basis && allocation.isAllocated && allocation.scores !== 'exact',
          measures: this.measures && measuring !== undefined,
          force,
        })
        .catch((error: unknown) => this.show({ ...this.state, fault: report(error).message }));
    const isBlocked = !isSettled || hasErrors(problemsOf(planner));
    return html`${
        costs
          ? html`<div class="destination" title=${costs.out}>
              <span class="muted">Write to</span>
              ${pickerButton(baseName(costs.out), () => host.call('pickDestination', { out: costs.out }))}
            </div>`
          : nothing
      }
      ${costs?.replaces ? checkbox('Replace the model that is there', force, (is) => planner.replace(is)) : nothing}
      ${
        measuring === undefined
          ? nothing
          : checkbox(
              `Measure it and write a card (${formatWait(measuring)})`,
              this.measures,
              (is) => (this.measures = is),
            )
      }
      <vscode-button block icon="play" ?disabled=${isBlocked} aria-disabled=${isBlocked} @click=${start}
        >${model?.isRemote ? `Download ${formatBytes(model.bytes)} and Run` : 'Run'}</vscode-button
      >
      ${problemList(problems, undefined, 'Obstacles and notes')}`;
  }

  private progress(step: RunStep, { scoring }: Planner): TemplateResult {
    // It may be waiting for the scores that the page had asked for.
    const progress = this.state.progress ?? (step === 'score' ? scoring.progress : undefined);
    const label = progress?.stage === 'downloading' ? 'Downloading' : STEPS[step];
    const stage = progress?.stage === label.toLowerCase() ? undefined : progress?.stage;
    const { steps = [] } = this.state;
    const place = steps.length > 1 ? `step ${steps.indexOf(step) + 1} of ${steps.length}` : '';
    return html`<div class="running" role="status">
      <span><strong>${label}</strong> <span class="muted">${place}</span></span>
      <vscode-button secondary @click=${() => host.call('stopRun', undefined)}>Cancel</vscode-button>
      <progress .value=${progress?.fraction ?? 0} aria-label=${label}></progress>
      <p class="hint">${progress ? describeJob({ ...progress, stage }) : 'Starting…'}</p>
      <p class="hint">It goes on if you close this page.</p>
    </div>`;
  }
}

/** Errors first. The fault of the last run is worth showing, and is no reason not to try again. */
function problemsOf(planner: Planner, { fault }: RunState = {}): Problem[] {
  const faults = [fault, planner.error ? report(planner.error).message : undefined];
  const problems = [
    ...faults.flatMap((message): Problem[] => (message ? [{ severity: 'error', message }] : [])),
    ...(planner.error
      ? []
      : [...(planner.allocation?.problems ?? []), ...(chosenEffort(planner)?.problems ?? [])]),
  ];
  // The header has the model's own, and its name says which model it is.
  const { path, name, problems: ofModel } = planner.model ?? { path: '', name: '', problems: [] };
  return problems
    .filter(({ message }) => !ofModel.some((own) => own.message === message))
    .map((problem) => ({
      ...problem,
      message: inPageWords(problem.message.replaceAll(`${path} `, `${name} `)),
    }))
    .sort((a, b) => Number(b.severity === 'error') - Number(a.severity === 'error'));
}
