// A simulated log to try the console on. It is seeded, so it is the same every time.

const ROWS = 20_000;
const USERS = 2000;
const ITEMS = 60;
const DAYS = 14;

const sum = (values) => values.reduce((total, value) => total + value, 0);

function normalised(values) {
  const total = sum(values);
  return values.map((value) => value / total);
}

// Park and Miller's generator.
const generator = (state) => () => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647;

function makeUser(random) {
  const rates = Array.from({ length: ITEMS }, () => 0.005 + 0.12 * random() ** 3);
  const guess = (noise) => rates.map((rate) => rate * Math.exp(noise * (2 * random() - 1)));
  const [old, retrained, estimates] = [guess(1.6), guess(1.5), guess(0.3)];
  const power = (scores, degree) => normalised(scores.map((score) => score ** degree));
  const best = Math.max(...estimates);
  const targets = {
    incumbent: power(old, 1),
    candidate: power(estimates, 2.5),
    retrained: power(retrained, 1),
    greedy: normalised(estimates.map((estimate) => Number(estimate === best))),
    random: power(rates, 0),
  };
  const direct = Object.values(targets).map((target) => sum(target.map((share, item) => share * estimates[item])));
  return { rates, estimates, targets, direct, logging: power(old, 0.5) };
}

export function sampleLog() {
  const random = generator(20_260_101);
  const users = Array.from({ length: USERS }, () => makeUser(random));
  const columns = (prefix) => Object.keys(users[0].targets).map((name) => `${prefix}_${name}`);
  const lines = [["time", "user", "device", "action", "click", "propensity", "estimate", ...columns("target"), ...columns("direct")]];
  for (let row = 0; row < ROWS; row++) {
    const at = Math.floor(random() * USERS);
    const { rates, estimates, targets, direct, logging } = users[at];
    let left = random();
    const item = logging.findIndex((probability, item) => (left -= probability) < 0 || item === ITEMS - 1);
    const numbers = [logging[item], estimates[item], ...Object.values(targets).map((target) => target[item]), ...direct];
    const time = new Date(Date.UTC(2026, 0, 5 + Math.floor((DAYS * row) / ROWS), 12)).toISOString();
    lines.push([time, `user-${at}`, ["mobile", "desktop", "mobile", "tablet", "desktop", "mobile"][at % 6], `item-${item}`, Number(random() < rates[item]), ...numbers.map((value) => value.toPrecision(5))]);
  }
  return new File([lines.join("\n"), "\n"], "sample-log.csv", { type: "text/csv" });
}
