import { ACCESS_SECONDS } from './old-data.js';

const isText = (value) => typeof value === 'string' && value !== '';
const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);

/** These differ from one answer to the next at the same server, so only their form is compared. */
const VARYING = {
  access_token: isText,
  refresh_token: isText,
  jti: isText,
  exp: Number.isInteger,
  expires_in: (value) => Number.isInteger(value) && value > 0 && value <= ACCESS_SECONDS,
};
/** The fields whose values a program may act on, and that are the same in every run. */
const SHOWN = ['HTTP status', 'error'];

/** Spring's lists come from hash sets, in no order. */
const comparable = (value) => (Array.isArray(value) ? `[${value.map(comparable).sort()}]` : JSON.stringify(value));

function* changes(old, now, path = []) {
  const field = path.join('.');
  if (isObject(old) && isObject(now)) {
    for (const name of new Set([...Object.keys(old), ...Object.keys(now)]))
      if (!(VARYING[name]?.(old[name]) && VARYING[name](now[name])))
        yield* changes(old[name], now[name], [...path, name]);
  } else if (comparable(old) !== comparable(now)) {
    if (old === undefined) yield `+${field}`;
    else if (now === undefined) yield `-${field}`;
    else yield SHOWN.includes(field) ? `${field}: ${old} → ${now}` : `~${field}`;
  }
}

/**
 * For each question that is answered differently, the sorted list of what differs: `+field` is new, `-field` is gone,
 * and `~field` has another value.
 */
export function differences(oldAnswers, newAnswers) {
  const fieldsOf = ({ status, body }) => ({ 'HTTP status': status, ...(isObject(body) ? body : { body }) });
  const all = Object.entries(oldAnswers).map(([question, old]) => [
    question,
    [...changes(fieldsOf(old), fieldsOf(newAnswers[question]))].sort(),
  ]);
  return Object.fromEntries(all.filter(([, found]) => found.length > 0));
}
