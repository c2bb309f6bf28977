/**
 * Reads a statement's text, and allows an encrypted column only in the few places where it works.
 * The server would refuse most other uses, but only once it had been sent the plaintext.  It would
 * take comparisons and grouping, and compare bytes that are never equal.
 */

import { refusal } from './column.js';

/** No statement can have this character otherwise.  In a name, the column's kind follows it. */
const MARK = '\0';
const MARKED = /\0(\w*)"/g;

/** How an upsert's SQL text names a column of the row that was not inserted. */
const EXCLUDED = /(?:excluded|"excluded")\.(?:"(?:[^"]|"")*"|\w+)/;

const TOKEN = new RegExp([
  EXCLUDED, /(?:"(?:[^"]|"")*"\.?)+/, /e'(?:[^'\\]|\\[^]|'')*'/, /'(?:[^']|'')*'/, /\$\d+/,
  /(\$\w*\$)[^]*?\1/, /--.*/, /\/\*[^]*?\*\//, /is\s+(?:not\s+)?(?:null|distinct\s+from)\b/,
  /select\s+distinct\b(?!\s+on\b)/, /\w+/, /[-+*/<>=!~@#%^&|?:]+/, /\S/,
].map((part) => part.source).join('|'), 'gi');

const CLAUSE = new RegExp('^(select(\\s+distinct)?|from|where|join|on|using|group|having|window|'
  + 'order|limit|offset|fetch|for|into|values|set|returning|do)$');
const VALUE = /^(e?'|[$\d])/;
const SET_OPERATOR = /^(union|intersect|except)$/;
const OPERATOR = /^([-+*/<>=!~@#%^&|?:]|(not|i?like|in|between|similar)$|is\s.*from$)/s;
const COMPARES = /^(case|when|in|nullif|greatest|least|min|max)$/;
const SOURCE_OF_ROWS = /^(|from|join|lateral|using|as|materialized|exists|explain|analyze|\))$/;

/** What a pair of parentheses holds. */
interface Level {
  /** The token before them. */
  before: string;
  followsOperator?: boolean;
  clause?: string;
  /** An encrypted column that its select list has. */
  selected?: string;
  combinesRows?: boolean;
  /** Where it may become an encrypted column's new value, whose kind has a check of its own. */
  isNewValue?: boolean;
}

/** How an encrypted column is named until its statement has been checked. */
export function marked(name: string, kind: string): string {
  return name + MARK + kind;
}

export function kindsIn(text: string): string[] {
  return Array.from(text.matchAll(MARKED), ([, kind = '']) => kind);
}

function nameIn(token: string): string {
  return token.slice(0, token.indexOf(MARK)).split('"').pop() ?? '';
}

/** Drizzle can name only columns after ON CONFLICT, and what is unique is the column's tag. */
function withConflictsOnTags(text: string): string {
  return text.replace(/(?<= on conflict \()(?:"(?:[^"]|"")*"[, ]*)+(?=\))/g, (targets) =>
    targets.replace(/"(?:[^"]|"")*"/g, (name) => name.includes(MARK) ? `ue_tag(${name})` : name));
}

function tokensOf(text: string): string[] {
  return (text.match(TOKEN) ?? []).filter((token) => !/^(--|\/\*)/.test(token))
    .map((token) => token.endsWith('"') ? token : token.toLowerCase());
}

function excludedName(token: string): string | undefined {
  return /^"?excluded"?\."?(.*?)"?$/is.exec(token)?.[1]?.replaceAll('""', '"');
}

export function excludedIn(text: string): string[] {
  return tokensOf(text).flatMap((token) => excludedName(token) ?? []);
}

/** The list of an insert's columns tells which columns of the excluded row are encrypted. */
function withExcludedMarked(tokens: string[]): string[] {
  return tokens.map((token, at) => {
    const name = excludedName(token);
    if (name === undefined) return token;
    const into = tokens.lastIndexOf('into', at);
    return tokens.slice(into, tokens.indexOf(')', into))
      .find((column) => column.includes(MARK) && nameIn(column) === name) ?? token;
  });
}

/** An operator after an encrypted column is refused there, unless it assigns to that column. */
function followsOperator(tokens: string[], at: number): boolean {
  return OPERATOR.test(tokens[at - 1] ?? '') && !tokens[at - 2]?.includes(MARK);
}

/** Whether it has a literal, or a parameter that is not encrypted. */
export function hasPlainValue(text: string, isPlain: (parameter: number) => boolean): boolean {
  return tokensOf(text).some(
    (token) => /^\$\d/.test(token) ? isPlain(Number(token.slice(1)) - 1) : VALUE.test(token));
}

/** For the argument of ue_tag(): whether its tag meets a value, or a tag that it never equals. */
function tagIsMisused(tokens: string[], at: number): boolean {
  const [left = '', operator = ''] = [tokens[at - 4], tokens[at - 3]];
  // Another tag to its left has been checked, against this one.
  if (OPERATOR.test(operator) && operator !== 'not' && !left.startsWith('"')
      && tokens[at - 7] !== 'ue_tag') return true;
  const right = tokens.slice(at + 2, at + 12);
  if (!OPERATOR.test(right[0] ?? '')) return false;
  const [first = '', , column = ''] = right.slice(right.findIndex(
    (token) => !OPERATOR.test(token) && !/^(any|\(|select(\s+distinct)?)$/.test(token)));
  if (first !== 'ue_tag') return first !== 'ue_lookup' && !first.startsWith('"');
  const [own, other] = [tokens[at] ?? '', column].map((name) => /\0(\w+)_/.exec(name)?.[1]);
  return other !== undefined && other !== own;
}

/** Whether the column at this place may stand there.  It notes in the level what that entails. */
function admitColumn(tokens: string[], at: number, level: Level, outer?: Level): boolean {
  const [before = '', after = ''] = [tokens[at - 1], tokens[at + 1]];
  if (/^is\s.*null$/s.test(after)) return true;
  // Drizzle names a target with its table only in a raw statement, whose values nothing encrypts.
  const mayBeTarget = !tokens[at]?.includes('"."');
  if (level.clause === 'set' && !level.isNewValue) {
    return level.isNewValue = mayBeTarget && /^(set|,)$/.test(before) && after === '=';
  }
  if (before === '(' && after === ')' && /^(count|ue_\w+)$/.test(level.before)) {
    if (level.before !== 'ue_tag' || !tagIsMisused(tokens, at)) return true;
    throw refusal(nameIn(tokens[at] ?? ''), 'compare its tag with anything but a tag of the same'
      + ' keyring and label: to find a value, use matches()');
  }
  if (level.isNewValue) {
    level.selected = tokens[at];
    return !OPERATOR.test(after) && !followsOperator(tokens, at)
      && !COMPARES.test(before) && !COMPARES.test(level.before);
  }
  if (!/^(select|returning|[(),])$/.test(before) || !/^(|from|[),])$/.test(after)) return false;
  if (level.clause === undefined) {
    // Drizzle's relational queries pack their rows so.
    return level.before === 'json_build_array' || (mayBeTarget && outer?.clause === 'into');
  }
  level.selected = tokens[at];
  return (level.clause === 'select' || level.clause === 'returning') && !level.combinesRows;
}

/** Whether a subquery with an encrypted column is a source of rows, or is selected as it is. */
function admitSubquery(inner: Level, after: string, outer: Level): boolean {
  const { before } = inner;
  if (inner.followsOperator || OPERATOR.test(after) || SET_OPERATOR.test(after)) return false;
  if (outer.isNewValue) return !COMPARES.test(before) && !COMPARES.test(outer.before);
  if (SOURCE_OF_ROWS.test(before) || (before === ',' && outer.clause === 'from')) return true;
  // Under a name of its own, the value would go unchecked.
  return /^(select|,)$/.test(before) && outer.clause === 'select' && after !== 'as';
}

/** The name of the first encrypted column that stands where it may not. */
function misusedColumn(text: string): string | undefined {
  const tokens = withExcludedMarked(tokensOf(text));
  const outer: Level[] = [];
  let level: Level = { before: '' };

  for (const [at, token] of tokens.entries()) {
    if (token === '(') {
      outer.push(level);
      level = {
        before: tokens[at - 1] ?? '', followsOperator: followsOperator(tokens, at),
        isNewValue: level.isNewValue,
      };
    } else if (token === ')') {
      const inner = level;
      level = outer.pop() ?? level;
      const after = tokens[at + 1] ?? '';
      // Drizzle adds parentheses of its own, and then the outer pair is the one to check.
      const isDoubled = inner.before === '(' && after === ')';
      if (inner.selected !== undefined && !isDoubled && !admitSubquery(inner, after, level)) {
        return nameIn(inner.selected);
      }
      if (isDoubled || level.clause === 'select' || level.isNewValue) {
        level.selected ??= inner.selected;
      }
    } else if (token.includes(MARK)) {
      if (!token.endsWith('"') || !admitColumn(tokens, at, level, outer.at(-1))) {
        return nameIn(token);
      }
    } else if (SET_OPERATOR.test(token)) {
      if (level.selected !== undefined) return nameIn(level.selected);
      level.combinesRows = true;
    } else if (CLAUSE.test(token) || token === ',') {
      if (level.clause === 'set' || !/^(select|,)$/.test(token)) level.isNewValue = false;
      // SELECT DISTINCT ON (...) goes on with its select list.
      if (token !== ',' && tokens[at - 1] !== 'distinct') level.clause = token;
    }
  }
  return undefined;
}

/** An application sends the same few statements again and again. */
const admitted = new Map<string, string>();

/** The text to send, without its marks.  It throws if the statement cannot work. */
export function checked(text: string): string {
  let ready = text.search(MARKED) >= 0 ? admitted.get(text) : text;
  if (ready !== undefined) return ready;
  ready = withConflictsOnTags(text);
  const misused = misusedColumn(ready);
  if (misused !== undefined) {
    throw refusal(misused, 'compare, sort, group or compute with it: see matches() and tagOf()');
  }
  ready = ready.replace(MARKED, '"');
  if (admitted.size >= 500) admitted.clear();
  if (text.length <= 10_000) admitted.set(text, ready);
  return ready;
}
