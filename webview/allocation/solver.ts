/** Keeps an allocation in step with a recipe as it is edited. */

import type { ReactiveControllerHost } from 'lit';

import type { Allocation, Outlook } from '../../src/protocol/allocation';
import type { Progress } from '../../src/protocol/jobs';
import type { Draft } from '../../src/protocol/page';
import type { RecipeRequest } from '../../src/protocol/recipe';
import type { Call } from '../../src/protocol/rpc';
import { host } from '../host';
import { Job } from '../parts/job';

export interface Measurement extends Outlook {
  kl: number;
  klError: number;
}

export class Solver {
  draft?: Draft;
  allocation?: Allocation;
  frontier: Outlook[] = [];
  readonly measurements: Measurement[] = [];
  error?: unknown;
  /** A budget that is being dragged, and is not in the recipe yet. */
  private trial?: Allocation['budget'];
  private isSolving = false;
  private isOutdated = false;
  private frontierOf?: { key: string; controller: AbortController };

  readonly scoring: Job<{ study: string }>;
  readonly running: Job<void>;

  constructor(
    private readonly page: ReactiveControllerHost,
    private readonly onDraft: (draft: Draft) => void,
  ) {
    this.scoring = new Job(page, async (call) => {
      const result = await host.call('score', this.request, call);
      // The job keeps its result only once this has returned.
      setTimeout(() => void this.solve());
      return result;
    });
    this.running = new Job(page, (call) => this.measure(call));
    const update = (draft: Draft): void => {
      [this.draft, this.trial] = [draft, undefined];
      this.onDraft(draft);
      if (this.scoring.error) this.scoring.reset();
      void this.solve();
    };
    void host.call('followRecipe', undefined, { update });
  }

  get request(): { path: string } & RecipeRequest {
    const { model = '', recipe, recipeText } = this.draft ?? {};
    return { path: model, recipe, recipeText, ...this.trial };
  }

  preview(budget: Allocation['budget']): void {
    this.trial = budget;
    void this.solve();
  }

  /** One at a time, and always the latest, however fast the slider moves. */
  private async solve(): Promise<void> {
    const study = this.scoring.result?.study;
    this.isOutdated = this.isSolving;
    this.page.requestUpdate();
    if (this.isSolving || !study || !this.draft?.model) return;
    this.isSolving = true;
    try {
      const allocation = await host.call('allocate', { ...this.request, study });
      if (allocation) this.followFrontier(study, allocation);
      else this.scoring.start();
      [this.allocation, this.error] = [allocation, undefined];
    } catch (error) {
      this.error = error;
    }
    this.isSolving = false;
    this.page.requestUpdate();
    if (this.isOutdated) await this.solve();
  }

  /** It depends on the pins, and not on the budget. */
  private followFrontier(study: string, { overrides }: Allocation): void {
    const key = JSON.stringify([study, overrides]);
    if (this.frontierOf?.key === key) return;
    this.frontierOf?.controller.abort();
    const { controller } = (this.frontierOf = { key, controller: new AbortController() });
    host.call('frontier', { ...this.request, study }, { signal: controller.signal }).then(
      (frontier) => ((this.frontier = frontier), this.page.requestUpdate()),
      () => undefined,
    );
  }

  private async measure(call: Call<Progress>): Promise<void> {
    const [{ path, ...recipe }, { predictedKl = NaN, budget = {} } = {}] = [this.request, this.allocation];
    const candidate = { ...recipe, ...budget };
    const { candidates } = await host.call(
      'compare',
      { reference: path, candidates: [candidate], text: {} },
      call,
    );
    for (const { bitsPerWeight, bytes, kl = NaN, klError = NaN } of candidates)
      this.measurements.push({ bitsPerWeight, bytes, predictedKl, kl, klError });
  }
}
