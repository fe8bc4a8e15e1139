import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import Plot from 'uplot';
import { clockTime } from './format';

const HEIGHT = 128;

interface Props {
  title: string;
  /** In seconds since 1970. */
  times: number[];
  /** `colour` is the name of a CSS variable. The first is filled. */
  lines: { label: string; colour: string; values: (number | null)[] }[];
  format(value: number): string;
}

/** Lines over time, from zero up. Only the values may change once it is drawn. */
export function Chart({ title, times, lines, format }: Props): VNode {
  const holder = useRef<HTMLDivElement>(null);
  const plot = useRef<Plot>(null);

  useEffect(() => {
    const element = holder.current as HTMLDivElement;
    const colour =
      (name: string, alpha = '') =>
      (): string =>
        getComputedStyle(element).getPropertyValue(name) + alpha;
    const axis = {
      stroke: colour('--note'),
      grid: { stroke: colour('--line'), width: 1 },
      ticks: { show: false },
      font: '11px sans-serif',
    };
    const size = () => ({ width: element.clientWidth, height: HEIGHT });
    const drawn = new Plot(
      {
        ...size(),
        cursor: { y: false, drag: { x: false }, sync: { key: 'flow' } },
        scales: {
          x: { range: (_, first, last) => [Math.min(first, last - 10), last] },
          y: { range: (_, _least, most) => [0, most * 1.15 || 1] },
        },
        padding: [6, 26, 0, 0],
        axes: [
          { ...axis, size: 24, space: 90, values: (_, ticks) => ticks.map((tick) => clockTime(tick * 1000)) },
          { ...axis, size: 58, space: 26, values: (_, ticks) => ticks.map(format) },
        ],
        series: [
          {},
          ...lines.map(
            ({ label, colour: name }, index): Plot.Series => ({
              label,
              stroke: colour(name),
              fill: index === 0 ? colour(name, '22') : undefined,
              width: 1.5,
              points: { size: 3 },
              value: (self, value, series) => {
                const shown = value ?? self.data[series].at(-1);
                return typeof shown === 'number' ? format(shown) : '–';
              },
            }),
          ),
        ],
      },
      undefined,
      element,
    );
    plot.current = drawn;
    const observer = new ResizeObserver(() => drawn.setSize(size()));
    observer.observe(element);
    return () => {
      observer.disconnect();
      drawn.destroy();
    };
  }, []);

  useEffect(() => plot.current?.setData([times, ...lines.map(({ values }) => values)]));

  return (
    <figure>
      <h3>{title}</h3>
      <div ref={holder} />
    </figure>
  );
}
