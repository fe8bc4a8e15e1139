/** Forwarding rate against injection rate, as in the paper's figures 3 to 9, with its published ratios. */
import { init } from 'echarts';
import { HOOKS } from '../src/node/config/types';
import {
  type BenchMode,
  type BenchRole,
  type Case,
  caseOf,
  EXT_FLAGS,
  keyOf,
  MODES,
  type Result,
  ROLES,
  TRACE_TYPES,
} from './grid';

/** At 1% and at 100% marked, over the paper's own plain forwarding. */
const PAPER: Record<BenchMode | 'transit' | 'decap', number[]> = {
  inline: [0.88, 0.46],
  tunnel: [0.87, 0.34],
  'tunnel-tunsrc': [0.87, 0.45],
  transit: [0.94, 0.46],
  decap: [0.93, 0.39],
};

const ROLE_NAMES: Record<BenchRole, string> = {
  encap: 'Encapsulation',
  transit: 'Transit',
  decap: 'Decapsulation',
};
const [WIDTH, HEIGHT] = [1140, 420];

interface Curve {
  name: string;
  router: string;
  item: Case;
}

interface Panel {
  title: string;
  curves: Curve[];
  paper: (keyof typeof PAPER)[];
}

function pointsOf(results: Result[], { router, item }: Curve): number[][] {
  return results
    .filter(
      (result) => result.router === router && keyOf({ ...result, percent: item.percent }) === keyOf(item),
    )
    .map(({ percent, ratio }) => [percent, ratio])
    .sort((a, b) => a[0] - b[0]);
}

function draw(results: Result[], title: string, panels: Panel[]): string {
  const left = (index: number): number => 70 + (index * (WIDTH - 60)) / panels.length;
  const series = panels.flatMap(({ curves, paper }, index) => {
    const axes = { xAxisIndex: index, yAxisIndex: index };
    return [
      ...curves
        .map((curve) => ({ ...axes, type: 'line', name: curve.name, data: pointsOf(results, curve) }))
        .filter(({ data }) => data.length),
      ...paper.map((key, position) => ({
        ...axes,
        type: 'scatter',
        name: paper.length > 1 ? `paper, ${key}` : 'paper',
        color: '#000',
        symbol: ['diamond', 'triangle', 'rect'][position],
        data: [1, 100].map((percent, point) => [percent, PAPER[key][point]]),
      })),
    ];
  });
  const top = Math.ceil(2 * Math.max(1, ...series.flatMap(({ data }) => data.map(([, ratio]) => ratio)))) / 2;
  const chart = init(null, null, { renderer: 'svg', ssr: true, width: WIDTH, height: HEIGHT });
  chart.setOption({
    animation: false,
    backgroundColor: '#fff',
    title: [
      { text: title, left: 'center', top: 6 },
      ...panels.map((panel, index) => ({
        text: panel.title,
        left: left(index),
        top: 44,
        textStyle: { fontSize: 13 },
      })),
    ],
    legend: { bottom: 6, itemGap: 24, itemWidth: 14 },
    grid: panels.map((_, index) => ({
      left: left(index),
      width: (WIDTH - 60) / panels.length - 60,
      top: 76,
      bottom: 92,
    })),
    xAxis: panels.map((_, gridIndex) => ({
      gridIndex,
      type: 'log',
      max: 100,
      name: 'packets marked (%)',
      nameLocation: 'middle',
      nameGap: 28,
    })),
    yAxis: panels.map((_, gridIndex) => ({
      gridIndex,
      min: 0,
      max: top,
      name: gridIndex ? '' : 'rate, over plain forwarding',
      nameLocation: 'middle',
      nameGap: 40,
    })),
    series,
  });
  const svg = chart.renderToSVGString();
  chart.dispose();
  return svg;
}

/** SVG text, by file name. */
export function drawFigures(results: Result[]): Map<string, string> {
  const paperFor = (role: BenchRole): Panel['paper'] => [role === 'encap' ? 'inline' : role];
  const byHook = (title: string, variants: [string, Case][], paper: Panel['paper']): string =>
    draw(
      results,
      title,
      HOOKS.map((router) => ({
        title: router,
        paper,
        curves: variants.map(([name, item]) => ({ name, router, item })),
      })),
    );
  const hex = (value: number, digits: number): string => `0x${value.toString(16).padStart(digits, '0')}`;
  const overview = ROLES.map((role) => ({
    title: ROLE_NAMES[role],
    paper: paperFor(role),
    curves: [...HOOKS, 'peer-polling'].map((router) => ({ name: router, router, item: caseOf(role) })),
  }));
  return new Map([
    ['overview', draw(results, 'Trace type 0xf00000, with flow ID and sequence number', overview)],
    [
      'encap-mode',
      byHook(
        'Encapsulation, by mode',
        MODES.map((mode) => [mode, caseOf('encap', { mode })]),
        MODES,
      ),
    ],
    ...ROLES.flatMap((role): [string, string][] => [
      [
        `${role}-ext-flags`,
        byHook(
          `${ROLE_NAMES[role]}, by extension flags`,
          EXT_FLAGS.map((extFlags) => [hex(extFlags, 2), caseOf(role, { extFlags })]),
          paperFor(role),
        ),
      ],
      [
        `${role}-trace-type`,
        byHook(
          `${ROLE_NAMES[role]}, by trace type`,
          TRACE_TYPES.map((traceType) => [hex(traceType, 6), caseOf(role, { traceType })]),
          paperFor(role),
        ),
      ],
    ]),
  ]);
}
