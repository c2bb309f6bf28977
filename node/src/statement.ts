/**
 * Reads a statement's text for uses of an encrypted column that cannot work.  The server would
 * refuse most of them too, but only once it had been sent the plaintext.  It would take "=", and
 * compare bytes that are never equal.
 */

/** It ends the name of each encrypted column.  No statement can have this character otherwise. */
export const MARK = '\0';

const TOKEN = new RegExp([
  /"(?:[^"]|"")*"/, /'(?:[^']|'')*'/, /\$\w*\$?/, /--.*/, /\/\*[^]*?\*\//, /\[\d+\]/,
  /is\s+(?:not\s+)?(?:null|distinct\s+from)\b/, /\w+/, /[(),;]/, /[<>=!~]+/,
].map((part) => part.source).join('|'), 'gi');

const words = (list: string) => new Set(list.split(' '));
const CLAUSES = words('select from where join on using group having order limit offset fetch for'
  + ' union intersect except set values returning do ;');
const CONNECTIVES = words('and or case when then else');
const COMPARISONS = words('like ilike in between similar');

/** One expression between commas, connectives and clauses, with the calls that are part of it. */
interface Term {
  column?: string;
  tagOf?: string;
  hasValue?: boolean;
  compares?: boolean;
  opener?: string;
}

/** What a pair of parentheses holds. */
interface Level {
  callee: string;
  clause?: string;
  term: Term;
}

function isValue(token: string, isPlain: (parameter: number) => boolean): boolean {
  return /^\$\d+$/.test(token) ? isPlain(Number(token.slice(1)) - 1) : /^['$\d]/.test(token);
}

/** Whether it has a literal, or a parameter that is not encrypted. */
export function hasPlainValue(text: string, isPlain: (parameter: number) => boolean): boolean {
  return (text.match(TOKEN) ?? []).some((token) => isValue(token, isPlain));
}

/** What a call or a subquery adds to the term around it. */
function close({ callee, clause, term }: Level, outer: Term): void {
  if (callee === 'ue_tag') outer.tagOf ??= term.column;
  if (callee.startsWith('ue_') || callee === 'count' || callee === 'json_build_array') return;
  // A subquery's conditions are its own affair, and Drizzle wraps whole rows in subqueries.
  if (clause !== undefined) return;
  outer.column ??= term.column;
  outer.tagOf ??= term.tagOf;
  outer.hasValue ||= term.hasValue === true && term.compares !== true;
}

function separate(level: Level, word: string): void {
  // CASE column WHEN value compares the two.
  if (word === 'when' && level.term.opener === 'case' && level.term.column !== undefined) {
    level.term.compares = true;
    return;
  }
  if (CLAUSES.has(word)) level.clause = word;
  level.term = { opener: word };
}

/** The name of the first encrypted column that is compared, or that meets a plain value. */
export function misusedColumn(
  text: string, isPlain: (parameter: number) => boolean,
): string | undefined {
  const outer: Level[] = [];
  let level: Level = { callee: '', term: {} };
  let previous = '';
  let isTarget = false;

  for (const token of text.match(TOKEN) ?? []) {
    const word = token.toLowerCase();
    const { term } = level;
    const isAssigning = level.clause === 'set' && (previous === 'set' || previous === ',');
    if (token === '(') {
      outer.push(level);
      level = { callee: previous, term: {} };
    } else if (token === ')') {
      const inner = level;
      level = outer.pop() ?? level;
      close(inner, level.term);
    } else if (CLAUSES.has(word) || CONNECTIVES.has(word) || (token === ','
        && (level.clause !== undefined || level.callee === 'json_build_array'))) {
      separate(level, word);
    } else if (token.endsWith(`${MARK}"`)) {
      if (!isAssigning) term.column = token.slice(1, -2);
    } else if (/^is\s.*null$/s.test(word)) {
      term.column = term.tagOf = undefined;
    } else if (COMPARISONS.has(word) || /^([<>=!~]|is\s)/.test(word)
        || (word === 'distinct' && level.callee === 'count')) {
      term.compares ||= !isTarget;
    } else if (isValue(token, isPlain)) {
      term.hasValue = true;
    }
    isTarget = isAssigning && token.endsWith(`${MARK}"`);
    previous = word;

    const { column, tagOf, hasValue, compares } = level.term;
    if (column !== undefined && (hasValue || compares || level.clause === 'order')) return column;
    if (tagOf !== undefined && hasValue) return tagOf;
  }
  return undefined;
}
