import { createContext } from 'preact';
import { useContext } from 'preact/hooks';

/** The names of the nodes in the namespace that is shown. */
export const NodeNames = createContext<ReadonlyMap<number, string | null>>(new Map());

/** Gives a node's name, or else its ID. */
export function useNodeName(): (id: number) => string {
  const names = useContext(NodeNames);
  return (id) => names.get(id) ?? String(id);
}
