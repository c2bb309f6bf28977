/**
 * Reads a statement's text, and allows an encrypted column only in the few places where it works.
 * The server would refuse most other uses, but only once it had been sent the plaintext.  It would
 * take comparisons and grouping, and compare bytes that are never equal.
 */

/** No statement can have this character otherwise.  In a name, the column's kind follows it. */
const MARK = '\0';
const MARKED = /\0(\w*)"/g;

const TOKEN = new RegExp([
  /(?:"(?:[^"]|"")*"\.?)+/, /e'(?:[^'\\]|\\[^]|'')*'/, /'(?:[^']|'')*'/, /\$\d+/,
  /(\$\w*\$)[^]*?\1/, /--.*/, /\/\*[^]*?\*\//, /is\s+(?:not\s+)?(?:null|distinct\s+from)\b/,
  /select\s+distinct\b(?!\s+on\b)/, /\w+/, /[-+*/<>=!~@#%^&|?:]+/, /\S/,
].map((part) => part.source).join('|'), 'gi');

const CLAUSE = new RegExp('^(select(\\s+distinct)?|from|where|join|on|using|group|having|window|'
  + 'order|limit|offset|fetch|for|into|values|set|returning|do)$');
const SET_OPERATOR = /^(union|intersect|except)$/;
const OPERATOR = /^([-+*/<>=!~@#%^&|?:]|(not|i?like|in|between|similar)$|is\s.*from$)/s;
const SOURCE_OF_ROWS = /^(|from|join|lateral|using|as|materialized|exists|\))$/;

type IsPlain = (parameter: number) => boolean;

/** What a pair of parentheses holds. */
interface Level {
  /** The token before them. */
  before: string;
  clause?: string;
  /** An encrypted column that its select list has. */
  selected?: string;
  combinesRows?: boolean;
  /** Within an encrypted column's new value, which has a check of its own. */
  isNewValue?: boolean;
}

/** How an encrypted column is named until its statement has been checked. */
export function marked(name: string, kind: string): string {
  return name + MARK + kind;
}

export function withoutMarks(text: string): string {
  return text.replace(MARKED, '"');
}

export function kindsIn(text: string): string[] {
  return Array.from(text.matchAll(MARKED), ([, kind = '']) => kind);
}

/** Drizzle can name only columns after ON CONFLICT, and what is unique is the column's tag. */
export function withConflictsOnTags(text: string): string {
  return text.replace(/(?<= on conflict \()(?:"(?:[^"]|"")*"[, ]*)+(?=\))/g, (targets) =>
    targets.replace(/"(?:[^"]|"")*"/g, (name) => name.includes(MARK) ? `ue_tag(${name})` : name));
}

function tokensOf(text: string): string[] {
  return (text.match(TOKEN) ?? []).filter((token) => !/^(--|\/\*)/.test(token))
    .map((token) => token.startsWith('"') ? token : token.toLowerCase());
}

function isValue(token: string, isPlain: IsPlain): boolean {
  return /^\$\d/.test(token) ? isPlain(Number(token.slice(1)) - 1) : /^(e?'|[$\d])/.test(token);
}

/** Whether it has a literal, or a parameter that is not encrypted. */
export function hasPlainValue(text: string, isPlain: IsPlain): boolean {
  return tokensOf(text).some((token) => isValue(token, isPlain));
}

/** For the argument of ue_tag(): whether its tag meets a plain value, or another label's tag. */
function tagIsMisused(tokens: string[], at: number, isPlain: IsPlain): boolean {
  const [label, other] = [at, at + 5].map((place) => /\0(\w+)_/.exec(tokens[place] ?? '')?.[1]);
  if (tokens[at + 2] === '=' && tokens[at + 3] === 'ue_tag' && other) return other !== label;
  return [tokens.slice(at + 2, at + 7), tokens.slice(Math.max(0, at - 7), at - 2).reverse()]
    .some((side) => OPERATOR.test(side[0] ?? '') && isValue(
      side.find((token) => !OPERATOR.test(token) && !/^(any|[()])$/.test(token)) ?? '', isPlain));
}

/** Whether the column at this place may stand there.  It notes in the level what that entails. */
function admitColumn(tokens: string[], at: number, level: Level, outer: Level | undefined,
                     isPlain: IsPlain): boolean {
  const [before = '', after = ''] = [tokens[at - 1], tokens[at + 1]];
  if (level.isNewValue || /^is\s.*null$/s.test(after)) return true;
  if (level.clause === 'set') return level.isNewValue = /^(set|,)$/.test(before) && after === '=';
  if (before === '(' && after === ')' && /^(count|ue_\w+)$/.test(level.before)) {
    return level.before !== 'ue_tag' || !tagIsMisused(tokens, at, isPlain);
  }
  if (!/^(select|returning|[(),])$/.test(before) || !/^(|from|[),])$/.test(after)) return false;
  if (level.clause === undefined) {
    // Drizzle's relational queries pack their rows so.
    return level.before === 'json_build_array' || outer?.clause === 'into';
  }
  level.selected = tokens[at];
  return (level.clause === 'select' || level.clause === 'returning') && !level.combinesRows;
}

/** Whether a subquery with an encrypted column is a source of rows, or is selected as it is. */
function admitSubquery({ before }: Level, after: string, outer: Level): boolean {
  if (OPERATOR.test(after) || SET_OPERATOR.test(after)) return false;
  return SOURCE_OF_ROWS.test(before)
    || (/^(select|,)$/.test(before) && /^(select|from)$/.test(outer.clause ?? ''));
}

/** The name of the first encrypted column that stands where it may not. */
export function misusedColumn(text: string, isPlain: IsPlain): string | undefined {
  const tokens = tokensOf(text);
  const outer: Level[] = [];
  let level: Level = { before: '' };
  const nameIn = (token: string) => token.slice(0, token.indexOf(MARK)).split('"').pop();

  for (const [at, token] of tokens.entries()) {
    if (token === '(') {
      outer.push(level);
      level = { before: tokens[at - 1] ?? '', isNewValue: level.isNewValue };
    } else if (token === ')') {
      const inner = level;
      level = outer.pop() ?? level;
      if (inner.selected !== undefined && !admitSubquery(inner, tokens[at + 1] ?? '', level)) {
        return nameIn(inner.selected);
      }
      if (level.clause === 'select') level.selected ??= inner.selected;
    } else if (token.includes(MARK)) {
      if (!token.endsWith('"') || !admitColumn(tokens, at, level, outer.at(-1), isPlain)) {
        return nameIn(token);
      }
    } else if (SET_OPERATOR.test(token)) {
      if (level.selected !== undefined) return nameIn(level.selected);
      level.combinesRows = true;
    } else if (CLAUSE.test(token) || token === ',') {
      if (level.clause === 'set') level.isNewValue = false;
      // SELECT DISTINCT ON (...) goes on with its select list.
      if (token !== ',' && tokens[at - 1] !== 'distinct') level.clause = token;
    }
  }
  return undefined;
}
