// node-opcua as a client for the Python tests: a command a line in, a JSON answer a line out.
// Usage: node client.mjs FOLDER, where it keeps its certificates.

import { createInterface } from "node:readline";
import { OPCUACertificateManager } from "node-opcua-certificate-manager";
import opcua from "node-opcua-client";
import types from "node-opcua-types";

const connections = new Map();
const managers = new Map();
let nextId = 1;

// The library prints its warnings on standard output, so our lines carry a mark.
function say(message) {
  process.stdout.write(`@${JSON.stringify(message)}\n`);
}

function plain(value) {
  if (value === null || value === undefined) return null;
  if (typeof value !== "object") return value;
  if (value instanceof Date) return value.toISOString();
  if (Buffer.isBuffer(value)) return { $bytes: value.toString("hex") };
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return Array.from(value, plain);
  if (value instanceof opcua.StatusCode) return value.name;
  if (value instanceof opcua.NodeId) return value.toString().replace("ns=0;", "");
  if (value instanceof opcua.LocalizedText) return value.text;
  if (value instanceof opcua.QualifiedName) return value.toString();
  if (value instanceof opcua.Variant) return variant(value);
  if (value instanceof opcua.DataValue) {
    return {
      value: variant(value.value),
      type: opcua.DataType[value.value.dataType],
      status: plain(value.statusCode),
      sourceTimestamp: plain(value.sourceTimestamp),
      serverTimestamp: plain(value.serverTimestamp),
    };
  }
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, plain(each)]));
}

function variant({ dataType, arrayType, value }) {
  if (dataType === opcua.DataType.UInt64 && arrayType === opcua.VariantArrayType.Scalar) {
    return ((BigInt(value[0]) << 32n) + BigInt(value[1])).toString();
  }
  return plain(value);
}

// {"$": "EventFilter", ...} is that structure. $bytes, $time and $node are what they say.
function revive(_, value) {
  if (value?.$bytes !== undefined) return Buffer.from(value.$bytes, "hex");
  if (value?.$time) return new Date(value.$time);
  if (value?.$node) return opcua.coerceNodeId(value.$node);
  if (value?.$) {
    const { $: name, ...fields } = value;
    return new types[name](fields);
  }
  return value;
}

async function manager(name) {
  if (!managers.has(name)) {
    const made = new OPCUACertificateManager({
      rootFolder: `${process.argv[2]}/${name}`,
      automaticallyAcceptUnknownCertificate: false,
    });
    await made.initialize();
    managers.set(name, made);
  }
  return managers.get(name);
}

const commands = {
  async connect({ url, application, mode, policy, trust, user, session, options }) {
    const clientCertificateManager = await manager(application);
    if (trust) await clientCertificateManager.trustCertificate(trust);
    const client = opcua.OPCUAClient.create({
      applicationName: application,
      clientCertificateManager,
      securityMode: mode,
      securityPolicy: opcua.SecurityPolicy[policy],
      connectionStrategy: { maxRetry: 0 },
      endpointMustExist: true,
      ...options,
    });
    const connection = { client };
    try {
      await client.connect(url);
      if (session) {
        connection.session = await client.createSession(user && { type: 1, ...user });
      }
    } catch (error) {
      await client.disconnect();
      throw error;
    }
    connections.set(nextId, connection);
    return nextId++;
  },

  async close({ client }, { connection, keepSubscriptions }) {
    const { session } = connections.get(connection);
    connections.delete(connection);
    if (keepSubscriptions) await session.close(false);
    await client.disconnect();
  },

  request({ client, session }, { service, fields }) {
    const request = new types[`${service}Request`](fields);
    return new Promise((resolve, reject) =>
      (session ?? client).performMessageTransaction(request, (error, response) =>
        error ? reject(error) : resolve(response),
      ),
    );
  },

  async checkCertificate(_, { certificate }) {
    const checker = await manager("checker");
    await checker.trustCertificate(certificate);
    return checker.checkCertificate(certificate);
  },

  // Through the library's own subscription machinery, which also reconnects.
  async watch(connection, { stream, item, parameters }) {
    connection.subscription ??= await connection.session.createSubscription2({
      requestedPublishingInterval: 20,
      requestedLifetimeCount: 6000,
      requestedMaxKeepAliveCount: 25,
      publishingEnabled: true,
    });
    const { subscription } = connection;
    const both = opcua.TimestampsToReturn.Both;
    const watched = opcua.ClientMonitoredItem.create(subscription, item, parameters, both);
    watched.on("changed", (news) => say({ stream, news: plain(news) }));
    await new Promise((resolve, reject) => {
      watched.once("initialized", resolve);
      watched.once("err", (reason) => reject(new Error(reason)));
    });
    return [subscription.subscriptionId, watched.monitoredItemId];
  },

  // The library's alarm list: it finds the event types, subscribes and refreshes by itself.
  async alarmList(connection) {
    connection.alarms ??= await opcua.installAlarmMonitoring(connection.session);
    return connection.alarms.alarms().map(({ conditionId, fields }) => ({
      conditionId,
      active: fields.activeState.id.value,
      acked: fields.ackedState.id.value,
      retain: fields.retain.value,
    }));
  },

  acknowledge({ session }, { conditionId, eventId, comment }) {
    return session.acknowledgeCondition(conditionId, eventId, comment);
  },

  addComment({ session }, { conditionId, eventId, comment }) {
    return session.addCommentCondition(conditionId, eventId, comment);
  },

  changeUser({ session }, { user }) {
    return session.changeUser({ type: 1, ...user });
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const { id, command, ...given } = JSON.parse(line, revive);
  const run = async () =>
    command === "connect"
      ? commands.connect(given)
      : commands[command](connections.get(given.connection), given);
  run().then(
    (result) => say({ id, result: plain(result) }),
    (error) => say({ id, error: String(error.message ?? error) }),
  );
}
process.exit(0);
